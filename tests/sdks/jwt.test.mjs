// `jwt` with keys and signatures from Node's crypto, for the algorithms that identity providers use.
import assert from "node:assert/strict";
import { constants, generateKeyPairSync, randomUUID, sign } from "node:crypto";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { sendJson, sidecar } from "./sidecar.mjs";

const KEY_TYPES = {
  RS256: ["rsa", { modulusLength: 2048 }],
  PS256: ["rsa", { modulusLength: 2048 }],
  ES256: ["ec", { namedCurve: "P-256" }],
  ES384: ["ec", { namedCurve: "P-384" }],
};

function token(alg, key, sub) {
  const claims = { iss: "idp", aud: "api", sub, exp: Math.floor(Date.now() / 1000) + 300, jti: randomUUID() };
  const message = [{ alg, kid: "1" }, claims].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
  const padding = alg === "PS256" ? { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: 32 } : {};
  const signature = sign(`sha${alg.slice(2)}`, Buffer.from(message), { key, dsaEncoding: "ieee-p1363", ...padding });
  return `${message}.${signature.toString("base64url")}`;
}

for (const [alg, keyType] of Object.entries(KEY_TYPES)) {
  test(`a renewed ${alg} token hits, and one signed by another key does not`, async (t) => {
    const { publicKey, privateKey } = generateKeyPairSync(...keyType);
    const directory = mkdtempSync(join(tmpdir(), "staleway-"));
    t.after(() => rmSync(directory, { recursive: true }));
    const jwks = join(directory, "jwks.json");
    writeFileSync(jwks, JSON.stringify({ keys: [{ ...publicKey.export({ format: "jwk" }), alg, kid: "1" }] }));
    const keys = ["ttl=1m", `jwt.jwks_file=${jwks}`, "jwt.issuer=idp", "jwt.audience=api"];
    const { url } = await sidecar(t, keys.flatMap((key) => ["--set", key]), (_, response) => sendJson(response, 200, {}));

    async function cacheStatus(key, sub) {
      const response = await fetch(url, { headers: { authorization: `Bearer ${token(alg, key, sub)}` } });
      await response.arrayBuffer();
      return response.headers.get("cache-status");
    }
    assert.match(await cacheStatus(privateKey, "ann"), /stored/);
    assert.match(await cacheStatus(privateKey, "ann"), /hit/);
    assert.match(await cacheStatus(privateKey, "bob"), /stored/);
    assert.match(await cacheStatus(generateKeyPairSync(...keyType).privateKey, "ann"), /detail=credentials/);
  });
}
