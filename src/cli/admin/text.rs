//! Formats the admin API's values for a terminal.

use std::io::{self, Write};

use crate::cli::Exit;
use crate::model::FOREVER;

/// Writes to standard output. Returns false if the reader has closed the pipe.
pub fn print(text: &str) -> Result<bool, Exit> {
    print_bytes(text.as_bytes())
}

pub fn print_bytes(bytes: &[u8]) -> Result<bool, Exit> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(Exit::Failed(format!("cannot write the output: {error}"))),
    }
}

/// The text on one line, with every character that a terminal would act on escaped.
pub fn plain(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped
}

pub fn bytes(count: u64) -> String {
    bytesize::ByteSize(count).to_string()
}

/// In its two largest units.
pub fn duration(seconds: f64) -> String {
    let sign = if seconds < 0.0 { "-" } else { "" };
    let seconds = seconds.abs();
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

/// Aligns the rows in columns, and escapes each cell with [`plain`].
///
/// A long cell overflows its column, so that it does not push every other row aside.
pub fn table<const N: usize>(rows: &[[String; N]]) -> String {
    const MAX_COLUMN_WIDTH: usize = 40;
    let rows: Vec<_> = rows.iter().map(|row| row.each_ref().map(|cell| plain(cell))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| cell.chars().count())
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
        assert_eq!(plain("é\x1b[2J\n\u{9b}\u{202e}"), r"é\u{1b}[2J\n\u{9b}\u{202e}");
    }

    #[test]
    fn a_duration_has_two_units_at_most() {
        let shown =
            [0.0, 0.000_25, 0.25, 1.26, -3.0, 61.0, 3725.0, 90_061.0, FOREVER.as_secs_f64()].map(duration);
        assert_eq!(shown, ["0s", "0.25ms", "250ms", "1.3s", "-3s", "1m1s", "1h2m", "1d1h", "forever"]);
    }
}
