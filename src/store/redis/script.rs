//! The Lua scripts, and the names of the keys that they work on. See `docs/internals/redis-format.md`.

use std::sync::LazyLock;

use redis::{Cmd, ToRedisArgs};

use crate::store::record::VERSION;

pub struct Script {
    source: &'static str,
    hash: LazyLock<String>,
}

macro_rules! scripts {
    ($($name:ident = $file:literal,)*) => {
        $(pub static $name: Script = {
            const SOURCE: &str = concat!(include_str!("scripts/common.lua"), include_str!($file));
            Script { source: SOURCE, hash: LazyLock::new(|| redis::Script::new(SOURCE).get_hash().into()) }
        };)*
    };
}

scripts! {
    CLAIM = "scripts/claim.lua",
    ERASE = "scripts/erase.lua",
    ERASE_BEFORE = "scripts/erase_before.lua",
    EXTEND = "scripts/extend.lua",
    FIND = "scripts/find.lua",
    HELLO = "scripts/hello.lua",
    INDEX = "scripts/index.lua",
    LOAD = "scripts/load.lua",
    PAUSE = "scripts/pause.lua",
    PUBLISH = "scripts/publish.lua",
    RATE = "scripts/rate.lua",
    RELEASE = "scripts/release.lua",
    RENEW = "scripts/renew.lua",
    SAVE = "scripts/save.lua",
    SWEEP = "scripts/sweep.lua",
    SWEPT = "scripts/swept.lua",
    UNINDEX = "scripts/unindex.lua",
    WAKE = "scripts/wake.lua",
}

/// A command, and for a script the source to send if the server does not know it.
pub struct RedisCommand {
    pub command: Cmd,
    source: Option<&'static str>,
}

impl Script {
    pub fn with(&self, keys: &[&str], arguments: impl ToRedisArgs) -> RedisCommand {
        let mut command = redis::cmd("EVALSHA");
        command.arg(&*self.hash).arg(keys.len()).arg(keys).arg(arguments);
        RedisCommand { command, source: Some(self.source) }
    }
}

impl RedisCommand {
    pub fn plain(name: &str, arguments: impl ToRedisArgs) -> Self {
        let mut command = redis::cmd(name);
        command.arg(arguments);
        Self { command, source: None }
    }

    /// EVAL goes to the one node that needs it, where SCRIPT LOAD would need every node of a cluster.
    pub fn with_source(&self) -> Option<Cmd> {
        let mut command = redis::cmd("EVAL");
        command.arg(self.source?);
        for argument in self.command.args_iter().skip(2) {
            if let redis::Arg::Simple(bytes) = argument {
                command.arg(bytes);
            }
        }
        Some(command)
    }
}

/// In a cluster, what stands in braces picks the node. Keys that one script uses have the same there.
pub struct Names {
    stem: String,
    pub log: String,
    pub index: String,
    pub expiry: String,
    pub signals: String,
    pub pauses: String,
    pub reaper: String,
}

impl Names {
    pub fn new(prefix: &str) -> Self {
        let stem = format!("{prefix}:{VERSION}:");
        let [log, index, expiry, signals, pauses, reaper] =
            ["log", "index", "expiry", "signals", "pauses", "reaper"]
                .map(|name| format!("{stem}{{fleet}}:{name}"));
        Self { stem, log, index, expiry, signals, pauses, reaper }
    }

    pub fn entry(&self, key: [u8; 16]) -> String {
        format!("{}{{{:032x}}}", self.stem, u128::from_be_bytes(key))
    }

    pub fn lease(&self, key: [u8; 16], variant_lock: u64) -> String {
        format!("{}:lease:{variant_lock:x}", self.entry(key))
    }

    pub fn sweep(&self, glob: &str) -> String {
        format!("{}{{fleet}}:sweep:{glob}", self.stem)
    }

    pub fn rate(&self, upstream: u64) -> String {
        format!("{}rate:{upstream:x}", self.stem)
    }
}
