//! Reloading: [`ConfigSources`] lets a config be loaded again, and the key table says which changes need a restart.

use std::fmt;

use super::error::Result;
use super::intercept::{InterceptSettings, UpstreamTables};
use super::schema::process_keys;
use super::{Config, Inputs};

/// What a config was made from. It may hold secrets.
#[derive(Default)]
pub struct ConfigSources {
    pub(super) inputs: Inputs,
    /// The config's text, which a reload uses if there is no file.
    pub(super) text: String,
    pub(super) upstreams: Option<UpstreamTables>,
}

impl fmt::Debug for ConfigSources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConfigSources").field("file", &self.inputs.file).finish_non_exhaustive()
    }
}

impl Config {
    pub(crate) fn load_again(&self) -> Result<Self> {
        let ConfigSources { inputs, text, .. } = &self.sources;
        inputs.load_text(&if inputs.file.is_some() { inputs.read_file()? } else { text.clone() })
    }

    /// Keeps the running addresses, which warming and `explain` key requests by.
    pub(crate) fn listening_as(self, running: &Self) -> Self {
        let tls = running.tls.as_ref().map(|old| self.tls.as_ref().unwrap_or(old).clone());
        let intercept = InterceptSettings { is_on: running.intercept.is_on, ..self.intercept };
        Self { intercept, listen: running.listen.clone(), tls, ..self }
    }

    /// The keys that differ from `running`, and are read only at the start.
    pub(crate) fn needs_restart_from(&self, running: &Self) -> Vec<&'static str> {
        process_keys::KEYS.iter().filter_map(|key| key.restart_cause(self, running)).collect()
    }
}
