"""Clients for the suite. $NAMING says how tests are named to the proxy: `admin`, `header`, or not at all."""

import json
import os
import urllib.request

import openai
import pytest
import requests


@pytest.fixture(autouse=True)
def staleway_test(request: pytest.FixtureRequest) -> None:
    if os.environ.get("NAMING") == "admin":
        name = json.dumps({"name": request.node.nodeid}).encode()
        urllib.request.urlopen(os.environ["STALEWAY_ADMIN_URL"] + "/api/test", name).close()


@pytest.fixture
def naming(request: pytest.FixtureRequest) -> dict[str, str]:
    return {"Staleway-Test": request.node.nodeid} if os.environ.get("NAMING") == "header" else {}


@pytest.fixture
def anonymous(naming: dict[str, str]) -> requests.Session:
    session = requests.Session()
    session.headers.update(naming)
    return session


@pytest.fixture
def api(anonymous: requests.Session) -> requests.Session:
    anonymous.headers["Authorization"] = "Bearer " + os.environ["API_TOKEN"]
    return anonymous


@pytest.fixture
def model(naming: dict[str, str]) -> openai.OpenAI:
    url = os.environ["API_URL"] + "/v1"
    return openai.OpenAI(base_url=url, api_key=os.environ["API_TOKEN"], default_headers=naming)
