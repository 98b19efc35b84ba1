//! Puts file, variables and flags together, and checks what no single key can.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::error::{ConfigError, Result};
use super::intercept::UpstreamTables;
use super::reload::ConfigSources;
use super::schema::layers::Layers;
use super::schema::policy_tiers::Tiers;
use super::schema::{process_keys, upstream_keys};
use super::source::expand::Variables;
use super::source::node::Node;
use super::source::{document, environment, overlay};
use super::validate::{all_errors, credentials};
use super::{AccessLogTo, Address, Assignment, Config, Environment, Mode, Target};
use crate::policy::Upstream;

/// All that a configuration is made from.
#[derive(Clone, Default)]
pub struct Inputs {
    pub file: Option<PathBuf>,
    pub targets: Vec<Target>,
    /// Weakest first.
    pub assignments: Vec<Assignment>,
    pub mode: Mode,
    pub environment: Environment,
    /// The proxy runs, on every interface by default. A reload's `listen` cannot close that.
    pub is_open: bool,
    /// The proxy runs a command, which needs no fixed port and owns standard output.
    pub wraps_command: bool,
}

impl Config {
    /// Reads a TOML file. `${NAME}` comes from the environment, and relative paths start at the file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let inputs = Inputs { file: Some(path.as_ref().into()), ..Inputs::default() };
        inputs.load_text(&inputs.read_file()?)
    }

    /// As [`Config::load`], from text. Relative paths start at the working directory.
    pub fn from_toml(text: &str) -> Result<Self, ConfigError> {
        Inputs::default().load_text(text)
    }
}

impl Inputs {
    /// Empty if there is no file.
    pub fn read_file(&self) -> Result<String> {
        self.file.as_deref().map_or(Ok(String::new()), document::read)
    }

    /// The config, with `text` as the file's content.
    pub fn load_text(&self, text: &str) -> Result<Config> {
        let config = self.build(text, &|name| std::env::var(name).ok())?;
        let inputs = Self { is_open: self.environment.opens(&config), ..self.clone() };
        Ok(Config { sources: ConfigSources { inputs, text: text.into(), ..config.sources }, ..config })
    }

    /// The file's tree, with the URLs, variables and flags written over it.
    pub(super) fn merge(&self, text: &str, variables: Variables<'_>) -> Result<Vec<Node>> {
        let mut root = document::parse(text, self.file.as_deref(), variables)?;
        overlay::add_targets(&mut root, &self.targets, variables)?;
        overlay::assign(&mut root, &self.assignments, variables)?;
        Ok(root)
    }

    pub(super) fn build(&self, text: &str, variables: Variables<'_>) -> Result<Config> {
        let mut root = self.merge(text, variables)?;
        self.mode.complete(&mut root);
        if self.wraps_command {
            overlay::use_free_ports(&mut root)?;
        }
        self.read(&root).map_err(|first| first.and(all_errors::find(&root, self.mode).unwrap_or_default()))
    }

    fn read(&self, root: &[Node]) -> Result<Config> {
        let section = |name| root.iter().find(|node| node.key == name).map_or(Ok(&[][..]), Node::table);
        let mut config = process_keys::read(root, self.environment)?;
        if self.wraps_command && config.access_log == Some(AccessLogTo::Stdout) {
            config.access_log = Some(AccessLogTo::Stderr);
        }
        config.store.disk.is_read_only = self.mode == Mode::Offline;
        let tiers = Tiers::read(section("tiers")?)?;
        let defaults = Layers::in_mode(self.mode)?.with(&tiers.expand(section("defaults")?)?, &["tier"])?;
        config.upstreams = read_upstreams(section("upstreams")?, &defaults, &tiers, &config)?;
        if config.upstreams.is_empty() {
            let file = self.file.as_ref().map(|file| format!("{}: ", file.display())).unwrap_or_default();
            let advice =
                "give a URL, a --preset, or a config file with an [upstreams.NAME] table that has a `url`";
            return Err(ConfigError::new(format!("{file}no upstream; {advice}")));
        }
        check_listeners(&config)?;
        credentials::in_config(&config)?;
        if self.is_open || self.environment.opens(&config) {
            environment::refuse_credentials(&config, section("upstreams")?, self.is_open)?;
        }
        config.sources.upstreams =
            Some(UpstreamTables { tables: section("upstreams")?.to_vec(), defaults, tiers });
        Ok(config)
    }
}

fn read_upstreams(
    nodes: &[Node],
    defaults: &Layers,
    tiers: &Tiers,
    process: &Config,
) -> Result<Vec<Arc<Upstream>>> {
    let mut upstreams: Vec<Arc<Upstream>> = Vec::new();
    for node in nodes {
        let mut upstream = upstream_keys::read(node, defaults, tiers)?;
        upstream.preserve_header_case = process.preserve_header_case;
        if let Some(other) =
            upstreams.iter().find(|it| it.mount == upstream.mount && it.host == upstream.host)
        {
            let cause = format!(
                "upstreams `{}` and `{}` are both mounted at {}; give one another `mount` or `host`",
                other.name,
                upstream.name,
                upstream.shown("mount"),
            );
            return Err(ConfigError::at(&node.get("mount").unwrap_or(node).source, cause));
        }
        upstreams.push(Arc::new(upstream));
    }
    // A host with a port is the longer, and so goes before the same host without.
    upstreams
        .sort_by_key(|it| (it.host.is_none(), Reverse((it.mount.len(), it.host.as_ref().map(String::len)))));
    Ok(upstreams)
}

fn check_listeners(config: &Config) -> Result<()> {
    let any_port = matches!(config.listen, Address::Tcp(address) if address.port() == 0);
    let clash = config.admin.chosen && !any_port && config.admin.listen.as_ref() == Some(&config.listen);
    match config.settings.iter().find(|setting| setting.key == "admin.listen") {
        Some(admin) if clash => {
            Err(ConfigError::at(&admin.source, "`admin.listen` and `listen` are the same address"))
        }
        _ => Ok(()),
    }
}
