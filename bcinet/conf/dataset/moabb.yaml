name: moabb
