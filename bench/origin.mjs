// The origin is an nginx too: it shares a core with wrk, so it has to be cheap.
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";

import { freePort, LOOPBACK, serve } from "../tests/servers.mjs";
import { cores, pinned } from "./cpu.mjs";
import { nginxCommand } from "./nginx.mjs";

/** @typedef {import("../tests/servers.mjs").Server & OriginExtras} Origin */
/** @typedef {{ body: Buffer, calls: () => Promise<number>, slowDown: () => void, tls?: { url: string, ca: string } }} OriginExtras */

/**
 * Answers every path with the workload's body, and /tagged/...?tag=NAME with that tag too.
 * @param {import("./workloads.mjs").Workload} workload
 * @param {string} directory
 * @returns {Promise<Origin>}
 */
export async function startOrigin(workload, directory) {
  const [port, body] = [await freePort(), randomBytes(workload.bytes)];
  writeFileSync(join(directory, "body"), body);
  const tlsPort = await freePort();
  const tls = workload.tls ? { url: `https://${LOOPBACK}:${tlsPort}`, ca: makeCertificate(directory) } : undefined;
  const listenTls = `listen ${LOOPBACK}:${tlsPort} ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem;`;
  const extraHeaders = Array.from({ length: workload.responseHeaders ?? 0 }, (_, n) => `add_header X-Api-${n} "value of header ${n}";`);
  const whenSlow = `if (-f ${join(directory, "slow")}) { set $limit_rate 1; }`;
  const command = nginxCommand(
    directory,
    `open_file_cache max=10;
    server {
      listen ${LOOPBACK}:${port};
      ${tls ? listenTls : ""}
      root .;
      location = /status { set $limit_rate 0; stub_status; }
      ${workload.isStale ? whenSlow : ""}
      location / { try_files /body =500; add_header Cache-Control "${workload.cacheControl}"; ${extraHeaders.join(" ")} }
      location = /check {
        set $limit_rate 0;
        try_files /body =500;
        add_header Cache-Control "${workload.isStale ? "max-age=3600" : workload.cacheControl}";
        add_header X-Serial $request_id;
      }
      location /tagged/ {
        try_files /body =500;
        add_header Cache-Control "${workload.cacheControl}";
        add_header Cache-Tag $arg_tag;
      }
    }`,
  );
  const server = await serve(pinned(cores.load, command), port);
  let ownCalls = 0;
  async function calls() {
    const status = await (await fetch(`${server.url}/status`)).text();
    ownCalls += 1;
    return Number(status.split("\n")[2].trim().split(" ")[2]) - ownCalls;
  }
  return { ...server, body, calls, tls, slowDown: () => writeFileSync(join(directory, "slow"), "") };
}

/**
 * @param {string} directory
 * @returns {string} the path of a self-signed certificate for loopback
 */
function makeCertificate(directory) {
  const names = ["-subj", "/CN=origin", "-addext", `subjectAltName=IP:${LOOPBACK}`, "-addext", "basicConstraints=critical,CA:FALSE"];
  const files = ["-newkey", "rsa:2048", "-nodes", "-keyout", "key.pem", "-out", "cert.pem"];
  execFileSync("openssl", ["req", "-x509", ...names, ...files], { cwd: directory, stdio: "ignore" });
  return join(directory, "cert.pem");
}
