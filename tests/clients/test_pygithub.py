"""PyGithub follows the URLs in bodies, and refuses those of another host than its own."""

import gzip
import hashlib
import json
import unittest
from typing import ClassVar

from github import Auth, Github
from servers import Handler, start_mock, start_proxy


class GitHub(Handler):
    titles: ClassVar[list[str]] = []

    def answer(self):
        repo = f"http://{self.headers['Host']}/repos/acme/app"
        path, _, query = self.path.partition("?")
        headers = {"Content-Type": "application/json; charset=utf-8", "Content-Encoding": "gzip"}

        def issue(number):
            return {"number": number, "title": self.titles[number - 1], "url": f"{repo}/issues/{number}"}

        if path.endswith("/app"):
            value = {"url": repo, "full_name": "acme/app", "description": f"Its API is at {repo}"}
        elif self.command == "POST":
            self.titles.append(json.loads(self.body)["title"])
            value = issue(len(self.titles))
        elif path.endswith("/issues"):
            first = 3 if query == "page=2" else 1
            value = [issue(first), issue(first + 1)]
            if first == 1:
                headers["Link"] = f'<{repo}/issues?page=2>; rel="next"'
        else:
            number = int(path.rsplit("/", 1)[1])
            if self.command == "PATCH":
                self.titles[number - 1] = json.loads(self.body)["title"]
            value = issue(number)

        body = json.dumps(value).encode()
        headers["ETag"] = f'"{hashlib.sha256(body).hexdigest()}"'
        headers["Cache-Control"] = "private, max-age=60, s-maxage=60"
        headers["Vary"] = "Accept, Authorization, Accept-Encoding"
        if self.headers["If-None-Match"] == headers["ETag"]:
            return self.reply(304, headers)
        return self.reply(201 if self.command == "POST" else 200, headers, gzip.compress(body))


def session(url):
    GitHub.titles[:] = ["a", "b", "c", "d"]
    pauses = {"seconds_between_requests": None, "seconds_between_writes": None}
    with Github(base_url=url, auth=Auth.Token("a token"), retry=None, **pauses) as github:
        repo = github.get_repo("acme/app")
        results = [repo.full_name, repo.description]
        for _ in range(2):
            results.append([issue.title for issue in repo.get_issues()])
        created = repo.create_issue("new")
        before = repo.get_issue(created.number)
        results.append(before.update())
        created.edit(title="edited")
        return [*results, before.update(), before.title]


class PyGithub(unittest.TestCase):
    def test_the_results_are_the_direct_ones(self):
        origin = start_mock(self, GitHub)
        direct = session(origin)
        direct_calls = len(GitHub.calls)
        self.assertEqual(direct[3:], [["a", "b", "c", "d"], False, True, "edited"])

        GitHub.calls.clear()
        proxy = start_proxy(self, origin, "--preset", "github", "--set", "rewrite_body_urls=true")
        self.assertEqual(session(proxy), direct)
        self.assertLess(len(GitHub.calls), direct_calls)
