"""Where a sweep's jobs run, and what happens when one of those processes is killed."""

import os
import signal
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import psutil
import pytest
import torch

from bcinet import InputError
from bcinet.config import compose
from bcinet.runs import runner
from bcinet.sweeps import jobs, launchers, workers
from bcinet.sweeps.jobs import Ending, make_groups
from tests.support import light_tasks
from tests.support.sweep_parts import FILES, KEYS, MOODY, TRAIN, reused, summary

pytestmark = pytest.mark.slow

JOBLIB = ("hydra/launcher=joblib", "hydra.launcher.n_jobs=1")
# The command, with less time for each orphan to tidy up than its five seconds.
IMPATIENT = (
    "from bcinet.cli.train import main; from bcinet.sweeps import workers;"
    "assert workers._SECONDS_TO_STOP; workers._SECONDS_TO_STOP = 0.5; main()"
)


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def groups_of(keys, workers=1):
    return list(map(list, make_groups(dict(enumerate(map(compose, keys))), workers)))


def test_groups_keep_a_subjects_fronts_together_and_fill_the_workers():
    keys = [
        {"subject": subject, "band": band, "hidden": hidden}
        for hidden in (3, 4)
        for band in ("mu", "beta")
        for subject in "12"
    ]
    assert groups_of(keys) == [[0, 4, 2, 6], [1, 5, 3, 7]]
    assert groups_of(keys, 4) == [[0, 4], [2, 6], [1, 5], [3, 7]]
    assert list(map(len, groups_of({"seed": seed} for seed in range(50)))) == [25, 25]


def test_slow_jobs_on_one_subject_are_spread():
    keys = [{"model": model, "seed": seed} for model in ("pipeline", "eegnet") for seed in (0, 1)]
    assert groups_of(keys) == [[0, 1], [2], [3]]


def test_a_killed_worker_fails_its_own_job_only(sweep):
    ended = sweep(MOODY, "subject=1,2", "head.mood=dies,calm,raises", "workers=2", status=1)
    assert summary("status") == ["failed", "ok", "failed"] * 2
    assert (ended.err.count("killed by signal 9"), ended.err.count("not today")) == (2, 2)


def test_a_job_that_exits_in_the_commands_process_is_named(sweep):
    sweep(MOODY, "head.mood=exits,calm", status=1).refused("sys.exit(0)")


def test_jobs_run_on_every_core_by_default(sweep, monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 3)
    sweep(MOODY, "seed=0,1,2,3", "workers=null")
    assert len(list(Path().glob("pid_*"))) == 3


def test_windows_gets_no_more_workers_than_it_can_wait_for(monkeypatch):
    assert workers.count_workers(128, 500) == (61 if sys.platform == "win32" else 128)
    monkeypatch.setattr(workers, "sys", type(sys)("sys"))
    workers.sys.platform = "win32"
    assert workers.count_workers(128, 500) <= 63


def test_workers_also_start_without_fork(sweep, monkeypatch):
    monkeypatch.setattr(workers, "can_fork", lambda: False)
    monkeypatch.setattr(workers, "count_workers", lambda *_: 2)
    sweep(MOODY, "workers=2")
    assert summary("status") == ["ok"]
    assert not Path(f"pid_{os.getpid()}").exists()


@pytest.mark.parametrize(("asked", "taking_turns"), [(None, {1, 2}), (2, set())])
def test_only_the_jobs_that_come_to_a_gpu_take_turns(monkeypatch, asked, taking_turns):
    def run_many(specs, on_device):
        for position, spec in enumerate(specs):
            try:
                # The second subject has so many trials that `auto` takes the GPU.
                on_device(torch.device("cuda" if spec.subject == "2" else "cpu"))
                raise InputError(str(os.getpid()))
            except Exception as error:
                yield position, error

    monkeypatch.setattr(runner, "run_many", run_many)
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    keys = [{"subject": 1}, {"subject": 2}, {"subject": 3, "device": "cuda"}, {"subject": 4}]
    specs = [compose({"dataset": "simulated", "workers": asked} | job) for job in keys]
    with closing(workers.Workers()) as pool:
        endings = dict(pool.run(dict(enumerate(specs))))
    assert len(endings) == 4
    assert {n for n, ending in endings.items() if ending.error == str(os.getpid())} == taking_turns


def test_a_launcher_gets_a_task_for_each_group_and_its_jobs_resume(sweep, monkeypatch):
    sizes, run_group = [], jobs.run_group
    monkeypatch.setattr(
        jobs, "run_group", lambda group, **_: sizes.append(len(group)) or run_group(group)
    )
    keys = ("head=lda", "subject=1,2", "band=8-14,8-99", *JOBLIB, "hydra.launcher.batch_size=2")
    assert reused(sweep(*keys, status=1)) == [False, False]
    assert (sizes, summary("status")) == ([2, 2], ["ok", "failed"] * 2)
    assert reused(sweep(*keys, status=1)) == [True, True]


def test_a_job_that_shares_the_cores_takes_one_thread(sweep, monkeypatch):
    threads, run_many = [], runner.run_many

    def counting(*specs, **keys):
        threads.append(torch.get_num_threads())
        return run_many(*specs, **keys)

    monkeypatch.setattr(runner, "run_many", counting)
    torch.set_num_threads(2)
    try:
        sweep("head=lda")
        sweep("head=lda", *JOBLIB)
    finally:
        torch.set_num_threads(1)
    assert threads == [2, 1]


def test_what_joblib_gives_up_for_a_killed_worker_runs_here(sweep):
    keys = (MOODY, "head.mood=dies,calm", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    assert "left undone will run here" in sweep(*keys, status=1).out
    assert summary("status") == ["failed", "ok"]


def on_submitit(*groups, **keys):
    """Each job is the name of what befalls it."""
    launcher = {"_target_": launchers.LOCAL, "submitit_folder": "logs/%j", "timeout_min": 5}
    return dict(launchers.on_submitit(light_tasks.run, groups, launcher | keys))


def test_a_killed_task_fails_only_the_jobs_that_it_had_not_finished():
    replies = on_submitit({0: "ends", 1: "dies", 2: "ends"}, {3: "ends"})
    assert replies[0] == replies[3] == Ending({}, "ends")
    assert all("ended without a result" in str(replies[number]) for number in (1, 2))


def test_a_task_is_requeued_at_its_time_limit_and_no_job_is_blamed():
    assert on_submitit({0: "overruns once"}) == {0: Ending({}, "overruns once")}
    replies = on_submitit({0: "ends", 1: "overruns"}, max_num_timeout=0)
    assert replies[0] == Ending({}, "ends")
    assert isinstance(replies[1], launchers.OutOfTimeError)


def test_a_cluster_that_takes_no_tasks_is_named(sweep, monkeypatch):
    monkeypatch.setenv("PATH", "")
    ended = sweep("head=lda", "hydra/launcher=submitit_slurm", status=1)
    ended.refused("could not be submitted", "srun")


@pytest.mark.waits
@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_second_sweep_is_refused_until_the_first_has_stopped(sweep, command, stop, status):
    keys = (MOODY, "head.mood=calm,waits", "workers=2")
    start = TRAIN if stop == signal.SIGINT else (sys.executable, "-c", IMPATIENT, "-m", *KEYS)
    # A shell's background job ignores Ctrl-C, and would pass that on to the sweep.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    first = subprocess.Popen([*start, *keys], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    signal.signal(signal.SIGINT, previous)
    try:
        wait_until(lambda: Path("waiting").exists() and Path("out/0/results.json").exists())
        process, plan = psutil.Process(first.pid), Path("out/multirun.yaml").read_text()
        family = process.children(recursive=True)
        # The command leaves torch to its children.
        assert not any("libtorch" in part.path for part in process.memory_maps())
        sweep("head=lda", status=1).refused("Another sweep is running in out")
        command("train", *FILES, "subject=all", "hydra.run.dir=out").refused("Another sweep")
        assert Path("out/multirun.yaml").read_text() == plan
        first.send_signal(stop)
        assert first.wait(60) == status
        assert b"Traceback" not in first.stderr.read()
    finally:
        first.kill()
    assert len(family) == 3
    wait_until(lambda: not any(map(is_alive, family)))
    assert reused(sweep(MOODY, "head.mood=calm")) == [True]


def test_a_launchers_task_writes_nothing_once_another_sweep_has_the_folder(sweep, monkeypatch):
    left_over = {}

    def keep(group):
        left_over.update(group)
        return [(number, InputError("not yet run")) for number in group]

    with monkeypatch.context() as patch:
        patch.setattr(jobs, "run_group", keep)
        sweep("head=knn", "band=8-14,8-99", status=1)
    assert len(left_over) == 2
    sweep("head=lda", "band=8-14,8-30")
    before = {path: path.read_bytes() for path in Path("out").rglob("*.json")}
    for number, spec in left_over.items():
        with pytest.raises(jobs.Superseded):
            list(jobs.run_group({number: spec}))
    assert {path: path.read_bytes() for path in Path("out").rglob("*.json")} == before


def test_a_job_that_hydra_starts_is_not_blamed_for_the_time_limit_either(sweep, monkeypatch):
    def not_requeued(*_):
        raise RuntimeError("Job not requeued because: timed-out too many times.")

    monkeypatch.setenv("SUBMITIT_EXECUTOR", "slurm")
    previous = signal.signal(signal.SIGUSR2, not_requeued)
    try:
        ended = sweep(MOODY, "head.mood=overruns", "+hydra.job.env_set.ANYTHING=1", status=1)
    finally:
        signal.signal(signal.SIGUSR2, previous)
    assert "met its time limit" in ended.err
    assert not list(Path("out").rglob("failure.json"))
