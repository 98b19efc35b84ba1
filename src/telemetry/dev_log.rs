//! The access log of `staleway dev`: aligned, so that the eye can run down it.

use std::time::Duration;

use super::{AccessRecord, Served};
use crate::model::{ForwardReason, Outcome};

const DIM: &str = "2";
const RED: &str = "31";
const GREEN: &str = "32";
const YELLOW: &str = "33";
const MAGENTA: &str = "35";
const CYAN: &str = "36";

impl AccessRecord<'_> {
    pub(super) fn dev_line(&self, colour: bool) -> String {
        let paint =
            |style: &str, text: String| if colour { format!("\x1b[{style}m{text}\x1b[0m") } else { text };
        let (outcome, outcome_style) = self.label();
        let status_style = match self.status.as_u16() {
            ..300 => GREEN,
            300..400 => CYAN,
            400..500 => YELLOW,
            _ => RED,
        };
        let saved = Some(self.cache_use.saved).filter(|saved| !saved.is_zero());
        let saved = saved.map(|saved| format!("saved {:>8}", format_duration(saved))).unwrap_or_default();
        let reason = self.outcome.not_stored().map(|it| paint(DIM, format!("  not recorded: {}", it.name())));
        format!(
            "{} {} {:>8}  {}  {:7} {}{}{}",
            paint(outcome_style, format!("{outcome:11}")),
            paint(status_style, self.status.as_str().into()),
            format_duration(self.took),
            paint(GREEN, format!("{saved:14}")),
            self.method.as_str(),
            self.mount,
            self.target.escape_debug(),
            reason.unwrap_or_default(),
        )
    }

    fn label(&self) -> (&'static str, &'static str) {
        match (self.by, self.outcome, Served::from(self.outcome)) {
            (Some(part), ..) => (part, MAGENTA),
            (_, Outcome::Replayed { .. }, _) | (.., Served::Fresh) => ("hit", GREEN),
            (_, Outcome::Forwarded { why: ForwardReason::Method, .. }, _) => ("forwarded", CYAN),
            (.., Served::StaleIfError) => ("fallback", MAGENTA),
            (.., served @ Served::Stale) => (served.name(), GREEN),
            (.., served @ Served::Bypass) => (served.name(), CYAN),
            (.., served @ Served::Error) => (served.name(), RED),
            (.., served) => (served.name(), YELLOW),
        }
    }
}

fn format_duration(duration: Duration) -> String {
    match duration.as_secs_f64() {
        seconds @ ..0.01 => format!("{:.1} ms", seconds * 1e3),
        seconds @ ..1.0 => format!("{:.0} ms", seconds * 1e3),
        seconds @ ..100.0 => format!("{seconds:.2} s"),
        seconds => format!("{seconds:.0} s"),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use http::{Method, StatusCode};

    use super::*;
    use crate::model::CacheUse;

    #[test]
    fn colour_moves_no_column() {
        let hit = AccessRecord {
            client: None,
            method: &Method::GET,
            upstream: "api",
            mount: "/m",
            target: "/a\u{9b}",
            status: StatusCode::OK,
            outcome: Outcome::Fresh { ttl: 1 },
            ended: Instant::now(),
            took: Duration::from_micros(320),
            cache_use: &CacheUse { saved: Duration::from_millis(1240), ..CacheUse::default() },
            trace: None,
            parent_span: None,
            route: None,
            by: None,
        };
        let plain = r"hit         200   0.3 ms  saved   1.24 s  GET     /m/a\u{9b}";
        assert_eq!(hit.dev_line(false), plain);
        assert!(hit.dev_line(true).starts_with("\x1b[32mhit "));
        assert_eq!(hit.dev_line(true).replace("\x1b[32m", "").replace("\x1b[0m", ""), plain);
    }
}
