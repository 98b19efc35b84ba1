// The servers under test, each with one worker and its best config for the workload.
import { writeFileSync } from "node:fs";
import { join } from "node:path";

import { LOOPBACK } from "../tests/servers.mjs";
import { nginxCommand } from "./nginx.mjs";

/**
 * @typedef {object} Setting
 * @property {number} port where to listen
 * @property {string} origin the origin's URL
 * @property {string} [ca] the origin's certificate, if it is reached over TLS
 * @property {string} directory an empty one, for this server's files
 * @property {import("./workloads.mjs").Workload} workload
 * @property {number} [entries] how many objects the load asks for, if more than one
 * @property {number} [megabytes] the size of a cache in memory
 *
 * @typedef {object} Peer
 * @property {string} name
 * @property {string[]} version a command that prints it
 * @property {(setting: Setting) => string[]} command runs it in the foreground
 */

const staleway = process.env.STALEWAY ?? "staleway";
/** Staleway's default. */
const MEGABYTES = 256;
/** `MAX_HELD` in src/server/batch.rs. */
const MAX_BATCHED_BYTES = 16 * 1024;

/** @type {Peer[]} Staleway comes first. */
export const peers = [
  {
    name: "staleway",
    version: [staleway, "--version"],
    command: ({ port, origin, ca, directory, workload, megabytes = workload.onDisk ? 16 : MEGABYTES }) => [
      ...[staleway, origin, "--listen", `${LOOPBACK}:${port}`, "--admin", `${LOOPBACK}:0`],
      ...["--memory", `${megabytes}MiB`, ...(workload.flags ?? [])],
      ...(workload.onDisk ? ["--disk", join(directory, "cache")] : []),
      ...(ca ? ["--set", `ca_file=${ca}`] : []),
    ],
  },
  {
    name: "nginx",
    version: ["nginx", "-v"],
    command: ({ port, origin, directory, workload, entries = 1 }) =>
      nginxCommand(
        directory,
        `# Small bodies are cheaper in one write with their head.
        sendfile ${workload.bytes > 16 * 1024 ? "on" : "off"};
        # Open files are of no use to a walk through more of them.
        open_file_cache ${entries > 1000 || !workload.hits ? "off" : "max=1000"};
        proxy_cache_path cache levels=2 keys_zone=cache:${128 + Math.ceil(entries / 4000)}m inactive=1d use_temp_path=off;
        upstream origin { server ${new URL(origin).host}; keepalive 64; keepalive_requests 1000000000; }
        server {
          listen ${LOOPBACK}:${port};
          location / {
            proxy_pass ${new URL(origin).protocol}//origin;
            proxy_cache_background_update on;
            ${workload.callers ? "proxy_cache_key $request_uri$http_authorization;" : ""}
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_cache ${workload.cacheControl === "no-store" ? "off" : "cache"};
          }
        }`,
      ),
  },
  {
    name: "haproxy",
    version: ["haproxy", "-v"],
    command({ port, origin, directory, workload, megabytes = MEGABYTES }) {
      const caching = "http-request cache-use cache\n http-response cache-store cache";
      const config = `global
          nbthread 1
          maxconn 1024
          # A large body goes out in one write.
          tune.bufsize ${Math.max(16384, workload.bytes + 8192)}
        cache cache
          total-max-size ${megabytes}
          max-object-size 1048576
          max-age 3600
        listen proxy
          mode http
          timeout connect 5s
          timeout client 60s
          timeout server 60s
          bind ${LOOPBACK}:${port}
          http-reuse always
          ${workload.cacheControl === "no-store" ? "" : caching}
          server origin ${new URL(origin).host} ${workload.tls ? "ssl verify none" : ""}\n`;
      writeFileSync(join(directory, "haproxy.cfg"), config);
      return ["haproxy", "-db", "-f", join(directory, "haproxy.cfg")];
    },
  },
  {
    name: "varnish",
    version: ["varnishd", "-V"],
    command({ port, origin, directory, workload, megabytes = MEGABYTES }) {
      const { hostname, port: originPort } = new URL(origin);
      const passing = workload.cacheControl === "no-store" ? "sub vcl_recv { return (pass); }" : "";
      const vcl = join(directory, "default.vcl");
      writeFileSync(vcl, `vcl 4.1;\nbackend origin { .host = "${hostname}"; .port = "${originPort}"; }\n${passing}\n`);
      return [
        ...["varnishd", "-F", "-j", "none", "-T", "none", "-a", `${LOOPBACK}:${port}`, "-f", vcl],
        ...["-n", join(directory, "work"), "-s", `malloc,${megabytes}m`, "-p", "thread_pools=1", "-p", "thread_pool_min=200"],
      ];
    },
  },
];

/** @type {Omit<Peer, "version"> | undefined} The program from packaging/build, to measure in the same rounds. */
export const packaged = process.env.BENCH_PACKAGED
  ? { name: "packaged", command: (setting) => [process.env.BENCH_PACKAGED, ...peers[0].command(setting).slice(1)] }
  : undefined;

/**
 * @param {import("./workloads.mjs").Workload} workload
 * @returns {string}
 */
function bareMode({ cacheControl, http2, bytes }) {
  if (cacheControl === "no-store") return "pass";
  if (http2) return "cache-h2";
  return bytes > MAX_BATCHED_BYTES ? "cache-large" : "cache";
}

/** @type {Omit<Peer, "version">[]} The two programs of bench/bare. */
export const minimalProxies = ["bare", "floor"].map((name) => ({
  name,
  command: ({ port, origin, ca, workload }) => [
    ...[join(process.env.MINIMAL_PROXIES ?? "", name), `${LOOPBACK}:${port}`, new URL(origin).host],
    bareMode(workload),
    ...(ca ? [ca] : []),
  ],
}));
