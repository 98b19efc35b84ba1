//! The flags that only `staleway dev` takes.

use clap::{Arg, ArgAction, ArgMatches};
use http::uri::Authority;
use url::Url;

use crate::cli::flags;
use crate::cli::flags::Flag;
use crate::config::{ConfigError, FlagValue, Mode};
use crate::proxy::dev::{ANY, Options};

pub fn arguments() -> impl Iterator<Item = Arg> {
    flags::DEV.iter().map(|flag| {
        let argument = flag.argument();
        let is_list = [flags::CORS_ORIGIN.name, flags::ALLOW_HOST.name].contains(&flag.name);
        if is_list { argument.action(ArgAction::Append) } else { argument }
    })
}

pub fn read(matches: &ArgMatches) -> Result<(Mode, Options), ConfigError> {
    let one =
        |flag: &Flag| flag.value(matches).map(|(text, source)| FlagValue::new(flag.name, &text, &source));
    let is_on = |flag| one(flag).map_or(Ok(false), |value| value.boolean());
    let list = |flag: &Flag, parse: fn(&str) -> Option<String>, complaint| {
        flag.values(matches).iter().map(|word| word.parse(parse, complaint)).collect::<Result<Vec<_>, _>>()
    };
    let origins =
        list(&flags::CORS_ORIGIN, origin, "is not an origin; write it as https://app.example.com:3000")?;
    let not_a_share = "is not a share; write a number from 0 to 1, or from 0% to 100%";
    let options = Options {
        cors: !origins.is_empty(),
        origins,
        hosts: list(&flags::ALLOW_HOST, host, "is not a host name; write it as app.test, or `*` for any")?,
        latency: one(&flags::LATENCY).map(|value| value.duration()).transpose()?.unwrap_or_default(),
        fail_rate: one(&flags::FAIL_RATE).map_or(Ok(0.0), |value| value.parse(share, not_a_share))?,
    };
    Ok((if is_on(&flags::OFFLINE)? { Mode::Offline } else { Mode::Record }, options))
}

fn origin(text: &str) -> Option<String> {
    if text == ANY || text == "null" {
        return Some(text.into());
    }
    let url = Url::parse(text).ok().filter(|url| url.has_host() && !text.contains(['*', '@', '?', '#']))?;
    matches!(url.path(), "" | "/").then(|| format!("{}://{}", url.scheme(), url.authority()))
}

fn host(text: &str) -> Option<String> {
    let is_name = !text.contains(['*', '@']) && text.parse::<Authority>().is_ok();
    (text == ANY || is_name).then(|| text.into())
}

fn share(text: &str) -> Option<f64> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
    Some(number.trim().parse::<f64>().ok()? / whole).filter(|share| (0.0..=1.0).contains(share))
}
