"""Ordinary tests of an API client. They know nothing of Staleway but the base URL."""

import datetime
import os
import secrets
import time
import uuid

import requests

URL = os.environ["API_URL"]


def test_create_then_read(api):
    created = api.post(f"{URL}/items", json={"name": "desk"})
    assert created.status_code == 201
    assert api.get(created.headers["Location"]).json() == created.json()


def test_list_before_and_after_a_write(api):
    assert api.get(f"{URL}/items?owner=ann").json() == []
    item = api.post(f"{URL}/items", json={"owner": "ann"}).json()
    assert api.get(f"{URL}/items?owner=ann").json() == [item]


def test_update_then_delete(api):
    url = f"{URL}/items/" + api.post(f"{URL}/items", json={"name": "old"}).json()["id"]
    assert api.get(url).json()["name"] == "old"
    api.patch(url, json={"name": "new"})
    assert api.get(url).json()["name"] == "new"
    assert api.delete(url).status_code == 204
    assert api.get(url).status_code == 404


def test_polling(api):
    assert [api.get(f"{URL}/job").json()["state"] for _ in range(3)] == ["queued", "running", "done"]


def test_a_wrong_token_gets_401(api):
    assert api.get(f"{URL}/items?owner=nobody").status_code == 200
    wrong = {"Authorization": "Bearer " + secrets.token_hex()}
    assert api.get(f"{URL}/items?owner=nobody", headers=wrong).status_code == 401


def test_500_then_200(api):
    assert [api.get(f"{URL}/flaky").status_code for _ in range(2)] == [500, 200]


def test_429_then_200(api):
    assert api.get(f"{URL}/limited").headers["Retry-After"] == "3600"
    assert api.get(f"{URL}/limited").status_code == 200


def test_graphql_mutations(api):
    queries = ["{ likes }", "mutation { like }", "mutation { like }", "{ likes }"]
    replies = [api.post(f"{URL}/graphql", json={"query": query}).json() for query in queries]
    assert [reply["data"]["likes"] for reply in replies] == [0, 1, 2, 2]


def test_a_uuid_in_the_body(api):
    first, second = (api.post(f"{URL}/items", json={"id": str(uuid.uuid4())}).json() for _ in range(2))
    assert first["id"] != second["id"]
    assert api.get(f"{URL}/items/{second['id']}").json() == second


def test_timestamps(api):
    now = datetime.datetime.now(datetime.timezone.utc).isoformat()
    assert api.post(f"{URL}/events", json={"name": "a", "at": now, "t": time.time()}).json() == {"accepted": "a"}
    assert api.get(f"{URL}/events", params={"name": "b", "since": now}).json() == {"accepted": "b"}


def test_pages_and_redirects(api):
    url, pages = f"{URL}/pages", []
    while url:
        response = api.get(url)
        pages += response.json()
        url = response.links.get("next", {}).get("url")
    assert pages == [1, 2, 3]
    assert api.get(f"{URL}/moved").json() == [3]


def test_upload(api):
    response = api.post(f"{URL}/upload", data={"title": "t"}, files={"file": ("a.csv", b"a,b\n1,2")})
    assert response.json() == {"found": True}


def test_binary_head_and_big_numbers(api):
    assert api.get(f"{URL}/picture").content == b"\x89P\x00\xff"
    assert api.head(f"{URL}/picture").headers["Content-Length"] == "4"
    assert api.get(f"{URL}/big-number").json() == {"n": 123456789012345678901234567890}


def test_cookie_login(anonymous):
    assert anonymous.get(f"{URL}/me").status_code == 401
    anonymous.post(f"{URL}/login", json={"user": "ann", "password": secrets.token_hex(3)})
    assert anonymous.get(f"{URL}/me").json() == {"user": "ann"}


def test_two_oauth_clients(anonymous):
    tokens = {}
    for client in ["red", "blue"]:
        form = {"client_id": client, "client_secret": secrets.token_hex()}
        tokens[client] = anonymous.post(f"{URL}/oauth", data=form).json()["access_token"]
    for client in ["blue", "red"]:
        assert anonymous.get(f"{URL}/me", headers={"Authorization": f"Bearer {tokens[client]}"}).json() == {"user": client}


def test_completion(model):
    prompt = os.environ.get("PROMPT", "Name a colour.")
    messages = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": prompt}]
    reply = model.chat.completions.create(model="small", messages=messages)
    assert reply.choices[0].message.content == f"You said: {prompt}"


def test_streamed_completion(model):
    stream = model.chat.completions.create(model="small", messages=[{"role": "user", "content": "Hi"}], stream=True)
    assert [chunk.choices[0].delta.content for chunk in stream] == ["You", " said:", " Hi"]


def test_secrets(naming):
    """Plants the secrets numbered 1 to 40, a few of them short. The API adds 41 to 50."""
    planted = (f"planted{number:02}{secrets.token_hex(1 if number % 7 == 0 else 8)}" for number in range(1, 41))

    def fill(*names):
        return {name: next(planted) for name in names}

    headers = fill("X-Api-Key", "Api-Key", "X-Auth-Token", "Private-Token", "X-Goog-Api-Key", "X-Vault-Token")
    cookies = fill("sid", "csrf", "remember", "_ga")
    params = fill("token", "api_key", "access_token", "key", "appId", "sig", "X-Amz-Signature", "client-secret", "jwt")
    path = f"{URL}/secrets/{headers['X-Api-Key']}"
    assert requests.get(path, headers=headers | naming, cookies=cookies, params=params).status_code == 400

    nested = fill("token", "apiKey") | {
        "user": fill("password", "old_password", "idToken"),
        "keys": [fill("private_key", "refresh-token"), {"deep": [fill("webhook_secret", "accessToken")]}],
        "secret": {"inside": [next(planted)]},
    }
    bearer = {"Authorization": "Bearer " + next(planted)}
    assert requests.post(f"{URL}/secrets/json", json=nested, headers=bearer | naming).status_code == 400
    form = fill("password", "client_secret", "user[password]", "refresh_token", "signature", "api_key")
    form["password"] += " &=+/é"
    assert requests.post(f"{URL}/secrets/form", data=form, headers=naming).status_code == 400
    parts = fill("password", "token", "client_secret", "apikey")
    assert requests.post(f"{URL}/secrets/parts", data=parts, files={"f": b"\xff\x00"}, headers=naming).status_code == 400

    # Nothing marks `session` as a secret until it is used as one.
    session = requests.get(f"{URL}/secrets/issue", headers=naming).json()["session"]
    assert requests.get(f"{URL}/secrets/use", headers={"X-Api-Key": session} | naming).status_code == 400
