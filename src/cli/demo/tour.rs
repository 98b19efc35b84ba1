//! The five scenes. Each measures what it shows, and fails if the proxy does not do what the scene says.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep, sleep_until};

use super::api::{DELAY, DemoApi};
use super::client::{Client, TimedResponse};
use super::screen::Screen;

pub const TTL: Duration = Duration::from_secs(4);
pub const STALE_WHILE_REVALIDATE: Duration = Duration::from_secs(5);
/// How far past a deadline the tour waits, to be clearly on its other side.
const MARGIN: Duration = Duration::from_millis(500);
/// Two sockets a client, in one process, within the 256 descriptors that macOS gives by default.
const STAMPEDE_CLIENTS: usize = 64;
const OSLO: &str = "/weather/oslo";

struct Tour<'a> {
    screen: &'a Screen,
    api: &'a DemoApi,
    proxy: SocketAddr,
    client: Client,
}

pub async fn run(
    screen: &Screen,
    api: &DemoApi,
    proxy: SocketAddr,
    admin: Option<SocketAddr>,
) -> Result<(), String> {
    let tour = Tour { screen, api, proxy, client: Client::new() };
    screen.line(&format!("Staleway demo:  you -> proxy at {proxy} -> weather API at {}", api.address()));
    screen.line(&format!("The API takes {DELAY:?} a call and sends no caching headers. The proxy's policy:"));
    screen.line(&format!(
        "--ttl {TTL:?} --stale-while-revalidate {STALE_WHILE_REVALIDATE:?} --stale-if-error 1h"
    ));
    if let Some(admin) = admin {
        screen.line(&format!("Watch it on the dashboard: http://{admin}/"));
    }

    screen.heading("1. A miss. The first client waits for the API.");
    tour.ask("miss", "fwd=uri-miss").await?;
    let stored = Instant::now();

    screen.heading("2. A hit. The next one does not.");
    tour.ask("hit", "; hit").await?;

    tour.stale_hit(stored).await?;
    let refreshed = Instant::now();
    tour.stampede().await?;
    tour.outage(refreshed).await?;

    screen.heading("Put it in front of your own API:");
    screen.line("   staleway https://api.example.com --ttl 1m --swr 1h --sie 1d");
    Ok(())
}

impl Tour<'_> {
    async fn stale_hit(&self, stored: Instant) -> Result<(), String> {
        self.screen.heading("3. A stale hit. The copy has expired, and still nobody waits.");
        self.screen.aside("waiting for the copy to go stale...");
        sleep_until(stored + TTL + MARGIN).await;
        let before = self.api.calls();
        let stale = self.client.get(self.proxy, OSLO).await?;
        // The refresh reaches the API after the reply reaches us, and counts as this request's.
        sleep(MARGIN).await;
        self.screen.reply("stale hit", &stale, self.api.calls() - before);
        expect(&stale, "stale-while-revalidate")?;
        self.screen.aside("that call is a refresh, in the background...");
        sleep(DELAY).await;
        let fresh = self.ask("refreshed", "; hit").await?;
        if fresh.body == stale.body {
            Err("the refresh did not replace the stale copy".into())
        } else {
            Ok(())
        }
    }

    async fn stampede(&self) -> Result<(), String> {
        self.screen.heading(&format!(
            "4. A stampede. {STAMPEDE_CLIENTS} clients ask at once for a city that is not cached."
        ));
        let before = self.api.calls();
        let replies =
            try_join_all((0..STAMPEDE_CLIENTS).map(|_| self.client.get(self.proxy, "/weather/lima"))).await?;
        let calls = self.api.calls() - before;
        if let Some(slowest) = replies.iter().max_by_key(|reply| reply.took) {
            self.screen.reply("the slowest", slowest, calls);
        }
        replies.iter().try_for_each(|reply| expect(reply, "staleway"))?;
        let shared = replies.iter().filter(|reply| reply.cache_status.contains("collapsed")).count();
        self.screen
            .line(&format!("   All {} were answered; {shared} shared another's fetch.", replies.len()));
        if calls == 1 { Ok(()) } else { Err(format!("the stampede made {calls} upstream calls, not 1")) }
    }

    async fn outage(&self, refreshed: Instant) -> Result<(), String> {
        self.screen.heading("5. An outage. The API goes down, and clients keep their answer.");
        self.api.set_down(true);
        let before = self.api.calls();
        let direct = self.client.get(self.api.address(), OSLO).await?;
        self.screen.reply("no proxy", &direct, self.api.calls() - before);
        self.screen.aside("waiting until the copy is so old that the proxy must ask the API...");
        sleep_until(refreshed + TTL + STALE_WHILE_REVALIDATE + MARGIN).await;
        self.ask("with proxy", "stale-if-error").await?;
        self.api.set_down(false);
        Ok(())
    }

    async fn ask(&self, label: &str, cache_status: &str) -> Result<TimedResponse, String> {
        let before = self.api.calls();
        let reply = self.client.get(self.proxy, OSLO).await?;
        self.screen.reply(label, &reply, self.api.calls() - before);
        expect(&reply, cache_status).map(|()| reply)
    }
}

fn expect(reply: &TimedResponse, cache_status: &str) -> Result<(), String> {
    if reply.status.is_success() && reply.cache_status.contains(cache_status) {
        return Ok(());
    }
    Err(format!(
        "the demo expected a 200 with `{cache_status}`, and got {} with `{}`",
        reply.status, reply.cache_status
    ))
}
