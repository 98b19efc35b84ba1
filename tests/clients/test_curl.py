"""curl downloads ranges, and resumes a download, through the proxy as it does directly."""

import random
import subprocess
import tempfile
import threading
import unittest
from pathlib import Path

from servers import Handler, start_mock, start_proxy

FILM = random.Random(1).randbytes(4 << 20)


class Files(Handler):
    whole_may_be_sent = threading.Event()

    def answer(self):
        if "Range" not in self.headers:
            self.whole_may_be_sent.wait(60)
        self.reply_with_range({"Cache-Control": "max-age=600", "ETag": '"1"'}, FILM, {})


def curl(url, *flags):
    command = ["curl", "--silent", "--show-error", "--fail", "--max-time", "20", *flags, f"{url}/film"]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def download_ranges(url):
    parts = [curl(url, "--range", span) for span in ["-1024", "5-9", "4000000-"]]
    with tempfile.TemporaryDirectory() as directory:
        partial = Path(directory, "film")
        partial.write_bytes(FILM[:1_000_000])
        curl(url, "--continue-at", "-", "--output", str(partial))
        return [*parts, partial.read_bytes()]


class Curl(unittest.TestCase):
    def test_ranges_do_not_wait_for_the_whole_and_later_come_from_it(self):
        origin = start_mock(self, Files)
        proxy = start_proxy(self, origin)
        direct = download_ranges(origin)
        self.assertTrue(direct == [FILM[-1024:], FILM[5:10], FILM[4_000_000:], FILM])
        self.assertTrue(download_ranges(proxy) == direct)

        Files.whole_may_be_sent.set()
        self.assertTrue(curl(proxy) == FILM)
        self.assertEqual(Files.calls.count(("GET", "/film", None)), 1)
        Files.calls.clear()
        self.assertTrue(download_ranges(proxy) == direct)
        self.assertEqual(Files.calls, [])
