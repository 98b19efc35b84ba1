"""shuffled.py COUNT DIRECTORY: replays the suite COUNT times, each in a new order, in parallel workers that share one proxy.

The workers are forks of this process, because importing the SDK takes longer than all the tests.
"""

import multiprocessing
import os
import pathlib
import random
import re
import subprocess
import sys

import openai.resources.chat  # noqa: F401
import pytest
import requests  # noqa: F401

WORKERS = 3
NAMES = re.findall(r"^def (test_\w+)", pathlib.Path("test_api.py").read_text(), re.MULTILINE)


def run(names: list[str]) -> None:
    sys.exit(pytest.main(["--quiet", "--assert=plain", *(f"test_api.py::{name}" for name in names)]))


def replay(seed: int, directory: str) -> bool:
    """Whether all tests passed. The proxy serves until its command has read a line."""
    command = [os.environ["STALEWAY"], "replay", "--dir", directory, "--", "sh", "-c", "echo $STALEWAY_URL; read line"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as proxy:
        os.environ["API_URL"] = proxy.stdout.readline().strip()
        names = random.Random(seed).sample(NAMES, len(NAMES))
        context = multiprocessing.get_context("fork")
        workers = [context.Process(target=run, args=(names[number::WORKERS],)) for number in range(WORKERS)]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
        proxy.communicate("\n")
    return proxy.returncode == 0 and all(worker.exitcode == 0 for worker in workers)


if __name__ == "__main__":
    sys.exit(not all(replay(seed, sys.argv[2]) for seed in range(int(sys.argv[1]))))
