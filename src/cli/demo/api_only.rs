//! `staleway demo --api-only`: the slow API, for a proxy that runs elsewhere.

use clap::ArgMatches;

use super::api::DemoApi;
use crate::cli::signals::StopSignals;
use crate::cli::{Exit, container, flags, print_stderr, signals};
use crate::config::{Address, FlagValue};
use crate::policy::Source;

/// Not the proxy's, so that both can run on one machine.
const PORT: u16 = 8000;

pub fn run(matches: &ArgMatches) -> Result<(), Exit> {
    let usual = (container::environment()?.default_address(PORT), Source::Default);
    let (text, source) = flags::LISTEN.value(matches).unwrap_or(usual);
    let Address::Tcp(address) = FlagValue::new("listen", &text, &source).address()? else {
        return Err(Exit::BadInput(format!("{source}: the demo needs a TCP address")));
    };
    let runtime = signals::runtime()?;
    let mut signals = StopSignals::catch(&runtime)?;
    let api = runtime.block_on(DemoApi::start(address)).map_err(|error| {
        Exit::Failed(format!("cannot listen on {address}: {error}; choose another with --listen"))
    })?;
    print_stderr(format_args!("the demo's API is listening on http://{}", api.address()));
    print_stderr("  GET /weather/oslo, /prices/tea or /flaky; POST /outage/start or /outage/end");
    runtime.block_on(signals.next());
    Ok(())
}
