//! The access log: one line a request.

use std::fs::{File, OpenOptions};
use std::io;
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use http::{Method, StatusCode};

use super::{LogWriter, Served};
use crate::http::trace_context::TraceParent;
use crate::model::{CacheUse, Outcome};
use crate::policy::{Policy, Upstream};

/// A request, and the head of its response.
pub struct AccessRecord<'a> {
    pub client: Option<IpAddr>,
    pub method: &'a Method,
    /// Empty if the request was refused before routing.
    pub upstream: &'a str,
    pub mount: &'a str,
    /// Its secrets are masked.
    pub target: &'a str,
    pub status: StatusCode,
    pub outcome: Outcome,
    pub ended: Instant,
    pub took: Duration,
    pub cache_use: &'a CacheUse,
    /// The request's own span under `--otlp`, and else the client's.
    pub trace: Option<TraceParent>,
    /// The client's span, under `--otlp`.
    pub parent_span: Option<[u8; 8]>,
    /// The config that applied, if the request was routed.
    pub route: Option<(&'a Arc<Upstream>, &'a Arc<Policy>)>,
    /// The part of `staleway dev` that answered, if one did.
    pub by: Option<&'static str>,
}

#[derive(Clone, Copy, Debug, Default)]
pub enum LogStyle {
    #[default]
    Text,
    Json,
    /// For a developer to watch.
    Columns {
        colour: bool,
    },
}

pub struct AccessLog {
    pub writer: LogWriter,
    style: LogStyle,
    file: Option<PathBuf>,
}

impl AccessLog {
    pub fn to_file(path: &Path, style: LogStyle) -> io::Result<Self> {
        Ok(Self { writer: LogWriter::new(append_to(path)?)?, style, file: Some(path.into()) })
    }

    pub fn to_stream(stream: impl io::Write + Send + 'static, style: LogStyle) -> io::Result<Self> {
        Ok(Self { writer: LogWriter::new(stream)?, style, file: None })
    }

    /// Follows a file that has been rotated. Opening a pipe again could wait for a reader.
    pub fn reopen(&self) -> io::Result<()> {
        if let Some(path) = &self.file
            && (path.is_file() || !path.exists())
        {
            self.writer.switch_to(append_to(path)?);
        }
        Ok(())
    }

    pub(super) fn write(&self, record: &AccessRecord<'_>) {
        let line = match self.style {
            LogStyle::Text => record.text(),
            LogStyle::Json => record.json(),
            LogStyle::Columns { colour } => record.dev_line(colour),
        };
        self.writer.send((line + "\n").into());
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).mode(0o640).open(path)
}

impl AccessRecord<'_> {
    fn text(&self) -> String {
        let client = self.client.map_or("-".into(), |address| address.to_string());
        let reason = self.outcome.not_stored().map(|reason| format!(" reason={}", reason.name()));
        format!(
            "{} {client} {} \"{}{}\" {} {} {:.3}ms upstream={}{}",
            humantime::format_rfc3339_millis(SystemTime::now()),
            self.method,
            self.mount,
            self.target.escape_debug(),
            self.status.as_u16(),
            Served::from(self.outcome).name(),
            self.took.as_secs_f64() * 1e3,
            if self.upstream.is_empty() { "-" } else { self.upstream },
            reason.unwrap_or_default(),
        )
    }

    fn json(&self) -> String {
        let line = serde_json::json!({
            "timestamp": humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            "client": self.client,
            "method": self.method.as_str(),
            "url": format!("{}{}", self.mount, self.target),
            "status": self.status.as_u16(),
            "outcome": Served::from(self.outcome).name(),
            "reason": self.outcome.not_stored().map(|reason| reason.name()),
            "upstream": Some(self.upstream).filter(|name| !name.is_empty()),
            "duration_ms": self.took.as_micros() as f64 / 1e3,
            "saved_ms": self.cache_use.saved.as_millis() as u64,
            "trace_id": self.trace.map(|trace| trace.trace_id.to_string()),
        });
        line.to_string()
    }
}
