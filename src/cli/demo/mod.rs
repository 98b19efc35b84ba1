//! `staleway demo`: the real proxy in front of a built-in slow, flaky API.

mod api;
mod api_only;
mod client;
mod screen;
mod shop;
mod tour;
mod traffic;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};

use api::DemoApi;
use clap::ArgMatches;
use screen::Screen;

use super::flags::Flag;
use super::signals::StopSignals;
use super::{Exit, container, flags, signals, variables};
use crate::Proxy;
use crate::config::{Assignment, Config, Inputs};
use crate::policy::Source;

pub fn run(matches: &ArgMatches) -> Result<(), Exit> {
    if matches.get_flag("api-only") {
        return api_only::run(matches);
    }
    let runtime = signals::runtime()?;
    let mut signals = StopSignals::catch(&runtime)?;
    let api = runtime.block_on(DemoApi::start((Ipv4Addr::LOCALHOST, 0).into()));
    let api = api.map_err(|error| Exit::Failed(format!("cannot start the demo's API: {error}")))?;
    let proxy = Proxy::start(config(matches, api.address())?).map_err(Exit::failed)?;
    let address = proxy.local_addr().map(reachable);
    let address = address.ok_or_else(|| Exit::BadInput("--listen: the demo needs a TCP address".into()))?;
    let screen = Screen::new();
    let admin = proxy.admin_addr().map(reachable);
    let show = async {
        tour::run(&screen, &api, address, admin).await.map_err(Exit::Failed)?;
        if !matches.get_flag("once") {
            invite(&screen, address, api.address(), admin);
            match admin {
                Some(_) => traffic::run(address).await,
                None => std::future::pending().await,
            }
        }
        Ok(())
    };
    let outcome = runtime.block_on(async {
        tokio::select! {
            outcome = show => outcome,
            () = signals.next() => Ok(()),
        }
    });
    runtime.block_on(signals.stop(proxy));
    outcome
}

fn config(matches: &ArgMatches, api: SocketAddr) -> Result<Config, Exit> {
    let ttl = tour::TTL.as_secs();
    let stale = tour::STALE_WHILE_REVALIDATE.as_secs();
    let text = format!(
        r#"
        [upstreams.weather]
        mount = "/"
        url = "http://{api}"
        ttl = "30s"
        stale_while_revalidate = "10m"
        stale_if_error = "1h"
        routes = [
            {{ path = "/weather/**", ttl = {ttl}, stale_while_revalidate = {stale} }},
            {{ path = "/flaky", ttl = "1s", stale_while_revalidate = 0 }},
        ]

        [upstreams.shop]
        mount = "/shop"
        url = "http://{api}/shop"
        ttl = "8s"
        stale_while_revalidate = "10m"
        stale_if_error = "1h"
        routes = [
            {{ path = "/stock/*", ttl = "1s", stale_while_revalidate = 0 }},
            {{ path = "/catalog", ttl = "2s", stale_while_revalidate = 0 }},
            {{ path = "/recommendations", ttl = "2s", stale_while_revalidate = 0, stale_if_error = 0 }},
        ]
        "#
    );
    let environment = container::environment()?;
    let listener = |flag: &Flag, key: &str, usual_port| {
        flag.assignment(matches).unwrap_or_else(|| Assignment {
            key: key.into(),
            value: environment.default_address(port_or_any(usual_port)),
            source: Source::Default,
        })
    };
    let mut assignments =
        vec![listener(&flags::LISTEN, "listen", 8080), listener(&flags::ADMIN, "admin.listen", 9180)];
    assignments.extend(variables::admin_token());
    Ok(Inputs { assignments, environment, ..Inputs::default() }.load_text(&text)?)
}

fn port_or_any(port: u16) -> u16 {
    if TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok() { port } else { 0 }
}

/// Where to connect to a listener that may be on every interface.
fn reachable(address: SocketAddr) -> SocketAddr {
    match address {
        _ if !address.ip().is_unspecified() => address,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, address.port()).into(),
    }
}

fn invite(screen: &Screen, proxy: SocketAddr, api: SocketAddr, admin: Option<SocketAddr>) {
    screen.heading("Your turn. The proxy is still running; watch the Cache-Status header.");
    screen.command(&format!("curl -i http://{proxy}/prices/tea"), "slow once, then at once");
    screen.command(&format!("curl -i http://{api}/flaky"), "direct: every other call fails");
    screen.command(&format!("curl -i http://{proxy}/flaky"), "cached: good from its first success");
    screen.command(&format!("curl -X POST http://{api}/outage/start"), "take the API down");
    screen.command(&format!("curl -X POST http://{api}/outage/end"), "and bring it back");
    if let Some(admin) = admin {
        screen.heading(&format!("The dashboard: http://{admin}/"));
        screen
            .aside("A dozen requests a second now run in the background, so that it has something to show.");
    }
    screen.line("\nCtrl-C stops it.");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_port_gives_way_to_any_free_one() {
        let busy = TcpListener::bind("127.0.0.1:0").unwrap();
        assert_eq!(port_or_any(busy.local_addr().unwrap().port()), 0);
    }
}
