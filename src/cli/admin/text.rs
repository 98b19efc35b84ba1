//! The admin API's values, as people read them.

use std::io::{self, Write};

use serde_json::Value;

use crate::cli::Exit;
use crate::model::FOREVER;

/// False once the reader has gone.
pub fn print(text: &str) -> Result<bool, Exit> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(Exit::Failed(format!("cannot write the output: {error}"))),
    }
}

/// Any value on one line, with nothing in it that a terminal would act on.
pub fn plain(value: &Value) -> String {
    let acts = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let escape = |c: char| if acts(c) { c.escape_default().to_string() } else { c.into() };
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.chars().map(escape).collect(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
        other => other.to_string().chars().map(escape).collect(),
    }
}

pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_default()
}

pub fn bytes(value: &Value) -> String {
    bytesize::ByteSize(number(value) as u64).to_string()
}

/// In its two largest units.
pub fn duration(seconds: f64) -> String {
    let (sign, seconds) = (if seconds < 0.0 { "-" } else { "" }, seconds.abs());
    let whole = seconds as u64;
    match whole {
        _ if seconds > FOREVER.as_secs_f64() / 2.0 => "forever".into(),
        0 if seconds >= 0.01 => format!("{sign}{:.0}ms", seconds * 1e3),
        0 if seconds > 0.0 => format!("{sign}{:.2}ms", seconds * 1e3),
        0..10 if seconds.fract() > 0.0 => format!("{sign}{seconds:.1}s"),
        0..60 => format!("{sign}{whole}s"),
        60..3600 => format!("{sign}{}m{}s", whole / 60, whole % 60),
        3600..86_400 => format!("{sign}{}h{}m", whole / 3600, whole / 60 % 60),
        _ => format!("{sign}{}d{}h", whole / 86_400, whole / 3600 % 24),
    }
}

/// A long cell overflows its column, so that it does not push every other row aside.
pub fn table<const N: usize>(rows: &[[String; N]]) -> String {
    const MAX_COLUMN_WIDTH: usize = 40;
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .filter(|it| *it <= MAX_COLUMN_WIDTH)
            .max()
            .unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("{}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_steer_a_terminal() {
        assert_eq!(plain(&"é\x1b[2J\n\u{9b}\u{202e}".into()), r"é\u{1b}[2J\n\u{9b}\u{202e}");
    }

    #[test]
    fn a_duration_has_two_units_at_most() {
        let shown =
            [0.0, 0.000_25, 0.25, 1.26, -3.0, 61.0, 3725.0, 90_061.0, FOREVER.as_secs_f64()].map(duration);
        assert_eq!(shown, ["0s", "0.25ms", "250ms", "1.3s", "-3s", "1m1s", "1h2m", "1d1h", "forever"]);
    }
}
