// Where the disk workload keeps its entries, and how their files are taken out of the page cache before a start.
import { execFileSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";

/**
 * @typedef {object} Volume
 * @property {string} path
 * @property {() => boolean} emptyPageCache false where that is not allowed
 */

/** Twice the 4 KiB block of an entry's file, which leaves room for inodes, directories and the index. */
const IMAGE_BYTES_PER_ENTRY = 8192;
const IMAGE_EXTRA_BYTES = 256 * 1024 * 1024;

/**
 * A directory on the machine's own file system. Emptying the whole page cache takes root.
 * @param {string} path
 * @returns {Volume}
 */
export function plainDirectory(path) {
  function emptyPageCache() {
    execFileSync("sync");
    try {
      writeFileSync("/proc/sys/vm/drop_caches", "3", { flag: "r+" });
      return true;
    } catch {
      return false;
    }
  }
  return { path, emptyPageCache };
}

/**
 * An ext4 file system of its own, which is mounted anew to empty its part of the page cache. It is unmounted at exit.
 * @param {string} directory
 * @param {number} entries
 * @returns {Volume}
 */
export function mountedImage(directory, entries) {
  const image = join(directory, "image");
  const path = join(directory, "mounted");
  mkdirSync(path);
  execFileSync("truncate", [`--size=${entries * IMAGE_BYTES_PER_ENTRY + IMAGE_EXTRA_BYTES}`, image]);
  const layout = ["-b", "4096", "-i", "4096", "-E", "lazy_itable_init=0"];
  execFileSync("mkfs.ext4", ["-q", ...layout, image]);

  function mount() {
    // With direct I/O the image itself is not cached, so each read of the file system reaches the disk.
    const device = execFileSync("losetup", ["--find", "--show", "--direct-io=on", image], { encoding: "utf8" }).trim();
    execFileSync("mount", [device, path]);
    // A device that is in use is detached once it is unmounted.
    execFileSync("losetup", ["--detach", device]);
  }
  function emptyPageCache() {
    execFileSync("umount", [path]);
    mount();
    return true;
  }
  mount();
  process.prependListener("exit", () => execFileSync("umount", ["--lazy", path]));
  return { path, emptyPageCache };
}
