"""Arrows that agree with their words, and the game."""

import random
from itertools import combinations

import pytest

from bcinet.live.game import Game
from bcinet.live.ways import arrows_of, imagined, ways_of


@pytest.mark.parametrize(
    ("movements", "arrows"),
    [
        ("left, right, feet, tongue", ["left", "right", "down", "up"]),
        ("right hand, right foot", [None, None]),
        ("left hand, right hand, right foot", ["left", None, None]),
        ("left foot, right hand", ["left", "right"]),
        ("gauche, droite", ["left", "right"]),
        ("rechts, linker Fuß", ["right", "left"]),
        ("LH, rightHand, both_feet", ["left", "right", "down"]),
        ("upper arm, bright, cleft, legato", [None] * 4),
        ("vasen, oikea", [None, None]),
        ("left and right, left", [None, None]),
        ("foot vasen, tongue down", [None, "down"]),
    ],
)
def test_an_arrow_agrees_with_its_word_or_there_is_none(movements, arrows):
    names = movements.split(", ")
    assert list(map(arrows_of(names).get, names)) == arrows


def test_no_movement_rolls_the_ball_against_its_name():
    against = {"right hand": "left", "right foot": "left", "gauche": "right", "left leg": "right"}
    for count in range(1, 5):
        for names in combinations([*against, "feet", "up", "song"], count):
            ways = ways_of(names)
            assert ways == ways_of(names[::-1])
            assert len(set(ways.values())) == len(set(imagined(names).values())) == count
            assert arrows_of(names).items() <= ways.items()
            # Of four, one must take the way that is left over.
            assert count == 4 or not ways.items() & against.items()
    assert ways_of(["right hand", "right foot"]) == {"right hand": "right", "right foot": "down"}
    assert set(ways_of(["vasen", "oikea"]).values()) == {"up", "down"}


@pytest.mark.parametrize("movements", ["feet", "left, right", "a, b, c, d, e"])
def test_every_star_can_be_reached(movements):
    game = Game(movements.split(", "), random.Random(0))
    for _ in range(20):
        game.command(game.best_move)
    assert game.stars >= 10
