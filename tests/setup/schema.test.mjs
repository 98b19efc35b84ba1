// `staleway schema`, judged by a real JSON Schema validator, and the file that `staleway init` writes.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { test } from "node:test";

import Ajv from "ajv";
import { parse } from "smol-toml";

const program = resolve(process.env.STALEWAY);
const staleway = (args, cwd) => spawnSync(program, args, { cwd, encoding: "utf8" });
const schema = JSON.parse(staleway(["schema"]).stdout);
const validate = new Ajv({ strictTypes: false }).compile(schema);
const read = (...path) => readFileSync(join(...path), "utf8");
const tomlFiles = (directory) => readdirSync(directory).filter((name) => name.endsWith(".toml"));

function accepts(config, name) {
  assert.ok(validate(config), `${name}: ${JSON.stringify(validate.errors)}`);
}

function emptyDirectory(t) {
  const directory = mkdtempSync(join(tmpdir(), "staleway-"));
  t.after(() => rmSync(directory, { recursive: true }));
  return directory;
}

test("the schema accepts every shipped config and preset", () => {
  for (const directory of ["config", "docker/kubernetes"]) {
    assert.notEqual(tomlFiles(directory).length, 0);
    for (const name of tomlFiles(directory)) accepts(parse(read(directory, name)), name);
  }
  for (const name of tomlFiles("config/presets")) accepts({ upstreams: { api: parse(read("config/presets", name)) } }, name);
});

test("the schema accepts a route's own limits", () => {
  const text = "upstreams.a.routes = [{ path = '/a', timeout = '5s', max_concurrency = 2, rate_limit = '5/s' }]";
  accepts(parse(text), text);
});

test("the schema accepts the keys inside auth and jwt", () => {
  const lines = [
    "upstreams.a.auth.oauth2 = { token_url = 'http://a.test', client_id = 'a', client_secret = 'b', scopes = ['c'] }",
    "upstreams.b.auth.github_app = { app_id = 1, installation_id = 2, private_key = 'app.pem' }",
    "upstreams.c.jwt = { jwks_url = 'http://a.test', issuer = 'a', audience = 'b', ignore_claims = ['sid'] }",
  ];
  for (const text of lines) accepts(parse(text), text);
});

test("the schema refuses unknown keys and wrong types at every level", () => {
  const wrong = [
    "lisen = 1",
    "store.disk.pth = 'a'",
    "defaults.url = 'http://a.test'",
    "upstreams.a.sharing = 'nobody'",
    "upstreams.a.cache = 'maybe'",
    "upstreams.a.routes = [{ path = '/a', mount = '/b' }]",
    "upstreams.a.collections = [{ pth = '/a' }]",
    "upstreams.a.auth.bearer = 'a'",
    "upstreams.a.auth.oauth2.scope = 'a'",
    "upstreams.a.auth.github_app.installation_id = 'a'",
    "upstreams.a.jwt.isuer = 'a'",
    "tiers.a.ttl = []",
  ];
  for (const text of wrong) assert.ok(!validate(parse(text)), text);
});

test("keys have descriptions and typed defaults", () => {
  const { properties } = schema.definitions.upstream;
  for (const [name, key] of Object.entries({ ...properties, ...schema.properties })) assert.ok(key.description, name);
  assert.deepEqual([properties.timeout.default, properties.rewrite_links.default], ["60s", true]);
  assert.equal(schema.properties.refresh.properties.workers.default, 16);
});

for (const args of [[], ["https://api.test/v1"], ["--preset", "slack"], ["--preset", "langfuse", "http://localhost:3000"]]) {
  test(`init ${args.join(" ")} writes a valid config that names its schema`, (t) => {
    const directory = emptyDirectory(t);
    assert.equal(staleway(["init", ...args], directory).status, 0);
    const text = read(directory, "staleway.toml");
    accepts(parse(text), "staleway.toml");
    assert.deepEqual(JSON.parse(read(directory, /^#:schema (.+)/.exec(text)[1])), schema);
    const { status, stdout, stderr } = staleway(["check", "--config", "staleway.toml"], directory);
    assert.deepEqual([status, stderr], [0, ""]);
    assert.ok(stdout.includes(args.at(-1) ?? "api.example.com"));
  });
}

test("init never overwrites a config, and writes nothing for bad input", (t) => {
  const directory = emptyDirectory(t);
  assert.match(staleway(["init", "api.test"], directory).stderr, /not a URL/);
  assert.match(staleway(["init", "--preset", "slak"], directory).stderr, /did you mean `slack`/);
  assert.deepEqual(readdirSync(directory), []);
  writeFileSync(join(directory, "staleway.toml"), "mine");
  const { status, stderr } = staleway(["init"], directory);
  assert.deepEqual([status, read(directory, "staleway.toml")], [2, "mine"]);
  assert.match(stderr, /exists already/);
});

test("check reports every error of a file, in the order of its lines", (t) => {
  const directory = emptyDirectory(t);
  const lines = [
    "workers = 'many'",
    "store = { memory = 'lots', zzz = 1 }",
    "[upstreams.a]",
    "url = 'http://a.test'",
    "ttl = 'soon'",
    "qwerty = 1",
    "routes = [{ path = '/a', cache = 'maybe' }]",
    "[upstreams.b]",
  ];
  writeFileSync(join(directory, "a.toml"), lines.join("\n"));
  const { status, stderr } = staleway(["check", "--config", "a.toml"], directory);
  assert.equal(status, 2);
  assert.deepEqual([...stderr.matchAll(/^error: a\.toml:(\d+)/gm)].map((match) => Number(match[1])), [1, 2, 2, 5, 6, 7, 8]);
  assert.match(stderr, /`qwerty`; the nearest keys here are \w+, \w+, \w+$/m);
});
