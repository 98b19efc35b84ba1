//! Loading a config again from where it came, and what of that a running proxy cannot take on.

use std::fmt;

use super::error::Result;
use super::{Config, Inputs};

/// What a config was made from. It may hold secrets.
#[derive(Default)]
pub struct ConfigSources {
    pub(super) inputs: Inputs,
    /// Stands in for a file where there is none.
    pub(super) text: String,
}

impl fmt::Debug for ConfigSources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConfigSources").field("file", &self.inputs.file).finish_non_exhaustive()
    }
}

impl Config {
    pub(crate) fn load_again(&self) -> Result<Self> {
        let ConfigSources { inputs, text } = &self.sources;
        inputs.load_text(&if inputs.file.is_some() { inputs.read_file()? } else { text.clone() })
    }

    /// Takes on the addresses in force, which warming and `explain` key requests by.
    pub(crate) fn listening_as(self, running: &Self) -> Self {
        let tls = running.tls.as_ref().map(|old| self.tls.as_ref().unwrap_or(old).clone());
        Self { listen: running.listen.clone(), tls, ..self }
    }

    /// The keys that differ from `running`, and are read only at the start.
    pub(crate) fn needs_restart_from(&self, running: &Self) -> Vec<&'static str> {
        let (new, old) = (self, running);
        let changes = [
            ("listen", new.listen != old.listen),
            ("workers", new.workers != old.workers),
            ("max_connections", new.max_connections != old.max_connections),
            ("access_log", new.access_log != old.access_log),
            ("tls", new.tls.is_some() != old.tls.is_some()),
            ("admin.listen", new.admin.listen != old.admin.listen),
            ("store.memory", new.store.memory != old.store.memory),
            ("store.max_object", new.store.max_object != old.store.max_object),
            ("store.disk", new.store.disk != old.store.disk),
            ("store.redis", new.store.redis != old.store.redis),
            ("refresh.workers", new.refresh.workers != old.refresh.workers),
            ("refresh.queue", new.refresh.queue != old.refresh.queue),
        ];
        changes.into_iter().filter_map(|(key, changed)| changed.then_some(key)).collect()
    }
}
