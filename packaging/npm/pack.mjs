// node packaging/npm/pack.mjs PLATFORM PROGRAM DIRECTORY: packs `staleway`, and the package that holds one platform's
// program. npm installs only the optional dependency whose `os` and `cpu` fit, so no install script is needed.
import { execFileSync } from "node:child_process";
import { copyFileSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";

const PLATFORMS = ["linux-x64", "linux-arm64", "darwin-x64", "darwin-arm64"];
const DOCUMENTS = ["README.md", "LICENSE-APACHE", "LICENSE-MIT"];

const [platform, program, destination] = process.argv.slice(2);
if (!PLATFORMS.includes(platform)) throw new Error(`${platform} is not one of ${PLATFORMS.join(", ")}`);
const metadata = execFileSync("cargo", ["metadata", "--no-deps", "--format-version", "1"], { encoding: "utf8" });
const { version, description, license, keywords } = JSON.parse(metadata).packages[0];

/**
 * @param {Record<string, unknown>} manifest
 * @param {string} executable the file to ship as `staleway`
 * @returns {void}
 */
function pack(manifest, executable) {
  const directory = mkdtempSync(join(tmpdir(), "staleway-npm-"));
  writeFileSync(join(directory, "package.json"), JSON.stringify({ version, description, license, ...manifest }, null, 2));
  copyFileSync(executable, join(directory, "staleway"));
  for (const document of DOCUMENTS) copyFileSync(document, join(directory, document));
  execFileSync("npm", ["pack", "--loglevel", "error", "--pack-destination", resolve(destination)], { cwd: directory });
  rmSync(directory, { recursive: true });
}

const [os, cpu] = platform.split("-");
const libc = os === "linux" ? ["glibc"] : undefined;
pack({ name: `staleway-${platform}`, os: [os], cpu: [cpu], libc, preferUnplugged: true }, program);
const optionalDependencies = Object.fromEntries(PLATFORMS.map((each) => [`staleway-${each}`, version]));
pack({ name: "staleway", keywords, bin: { staleway: "staleway" }, optionalDependencies }, "packaging/npm/staleway");
