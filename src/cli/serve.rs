//! `staleway [serve]`: run the proxy until a signal stops it, or the command that it wraps ends.

use std::sync::Arc;

use clap::ArgMatches;
use tracing::level_filters::LevelFilter;

use super::logging::Logging;
use super::signals::StopSignals;
use super::wrap::{Interception, WrappedCommand};
use super::{Exit, arguments, print_stderr, resources, signals, wrap};
use crate::Proxy;
use crate::app::StartOptions;
use crate::config::{Address, Config};
use crate::policy::Upstream;
use crate::server::{InheritedSockets, Listener};

/// Where a proxy that has started can be reached.
pub struct Listening {
    pub listen: String,
    pub admin: Option<String>,
    pub upstreams: Vec<Arc<Upstream>>,
    pub intercepts: bool,
}

pub fn run(matches: &ArgMatches) -> Result<(), Exit> {
    let mut logging = Logging::from_arguments(matches)?;
    if wrap::has_command(matches) {
        logging = logging.quiet_by_default(matches);
    }
    let options = StartOptions { log_style: logging.style(), ..StartOptions::default() };
    until_stopped(matches, arguments::load(matches)?, options, logging, banner)
}

/// Serves until a signal comes or, if `matches` has a `-- COMMAND`, until that command ends. The proxy has stopped by
/// the time this returns. A command that did not succeed gives an `Exit::Status` or an `Exit::Signal`.
pub fn until_stopped(
    matches: &ArgMatches,
    (config, mut warnings): (Config, Vec<String>),
    mut options: StartOptions,
    logging: Logging,
    banner: impl FnOnce(&Listening) -> String,
) -> Result<(), Exit> {
    let command = WrappedCommand::from_arguments(matches)?;
    options.sockets = InheritedSockets::take()
        .map_err(|error| Exit::BadInput(format!("cannot use the sockets in LISTEN_FDS: {error}")))?;
    warnings.extend(options.sockets.warnings(&config));
    let log = logging.start()?;
    for warning in warnings {
        tracing::warn!("{warning}");
    }
    if config.cors && options.dev.is_none() {
        tracing::warn!("`cors` has no effect outside `staleway dev`");
    }
    resources::raise_file_limit();
    let announce = |listening: &Listening| announce(logging, listening, banner);
    let served = match command {
        Some(command) => serve_command(&command, config, options, announce),
        None => serve(config, options, announce),
    };
    log.finish();
    served
}

fn serve_command(
    command: &WrappedCommand,
    config: Config,
    options: StartOptions,
    announce: impl FnOnce(&Listening),
) -> Result<(), Exit> {
    signals::survive_file_size_limit(&signals::runtime()?)?;
    let interception = Interception::prepare(&config)?;
    let run_secrets = interception.as_ref().map(|interception| interception.secrets.clone());
    let (proxy, listening) = start(config, StartOptions { run_secrets, ..options })?;
    announce(&listening);
    let termination = command.run(&listening, interception.as_ref());
    proxy.stop_after_command();
    Exit::like(termination?)
}

fn serve(config: Config, options: StartOptions, announce: impl FnOnce(&Listening)) -> Result<(), Exit> {
    let runtime = signals::runtime()?;
    signals::survive_file_size_limit(&runtime)?;
    let mut signals = StopSignals::catch(&runtime)?;
    let mut hangups = signals::hangups(&runtime)?;
    let (proxy, listening) = start(config, options)?;
    announce(&listening);
    runtime.block_on(async {
        loop {
            tokio::select! {
                () = signals.next() => break,
                _ = hangups.recv() => proxy.reload(),
            }
        }
        tracing::info!("stopping once requests in progress have finished");
        signals.stop(proxy).await;
    });
    Ok(())
}

fn start(config: Config, options: StartOptions) -> Result<(Proxy, Listening), Exit> {
    let inherited = options.sockets.clients.as_ref().and_then(Listener::address);
    let listen = inherited.as_ref().unwrap_or(&config.listen).to_string();
    let upstreams = config.upstreams.clone();
    let intercepts = config.intercept.is_on;
    let admin_socket = config.admin.listen.as_ref().filter(|it| matches!(it, Address::Unix(_)));
    let admin_socket = admin_socket.map(Address::to_string);
    let scheme = if config.tls.is_some() { "https" } else { "http" };
    let proxy = Proxy::start_with(config, options).map_err(Exit::failed)?;
    let listen = proxy.local_addr().map_or(listen, |address| format!("{scheme}://{address}"));
    let admin = proxy.admin_addr().map(|address| format!("http://{address}")).or(admin_socket);
    Ok((proxy, Listening { listen, admin, upstreams, intercepts }))
}

fn announce(logging: Logging, listening: &Listening, banner: impl FnOnce(&Listening) -> String) {
    if logging.json {
        let Listening { listen, admin, .. } = listening;
        let upstreams = mounts(listening).collect::<Vec<_>>().join(", ");
        tracing::info!(version = env!("CARGO_PKG_VERSION"), listen, admin, upstreams, "listening");
    } else if logging.level >= LevelFilter::INFO {
        print_stderr(banner(listening));
    }
}

fn mounts(listening: &Listening) -> impl Iterator<Item = String> {
    listening
        .upstreams
        .iter()
        .map(|it| format!("{}{} -> {}", it.shown("host"), it.shown("mount"), it.shown("url")))
}

pub fn banner(listening: &Listening) -> String {
    let admin = listening.admin.iter().map(|admin| format!("dashboard and admin API on {admin}"));
    let intercepting =
        listening.intercepts.then(|| "also as HTTPS_PROXY and HTTP_PROXY for these upstreams".into());
    let details: String =
        mounts(listening).chain(intercepting).chain(admin).map(|line| format!("\n  {line}")).collect();
    format!("staleway {} listening on {}{details}", env!("CARGO_PKG_VERSION"), listening.listen)
}
