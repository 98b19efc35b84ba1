//! `-H`, `-X` and `-d`, which mean what they mean to curl.

use clap::{Arg, ArgAction, ArgMatches};
use http::{HeaderName, HeaderValue, Method};
use serde::Serialize;

use super::option;
use crate::cli::Exit;

pub fn arguments() -> [Arg; 3] {
    [
        option("header", "'NAME: VALUE'", "A header that the client sends, or @FILE with one a line")
            .short('H')
            .action(ArgAction::Append),
        option("request", "METHOD", "The method [default: GET, or POST with -d]").short('X').alias("method"),
        option("data", "BODY", "The body, or @FILE; a form unless -H gives a Content-Type").short('d'),
    ]
}

/// The body of a call to `/api/explain` or `/api/warm`: a client's request.
#[derive(Serialize)]
pub struct RequestFields<'a> {
    #[serde(flatten)]
    pub options: &'a RequestOptions,
    pub url: &'a str,
}

/// The parts of the request that `-X`, `-H` and `-d` give.
#[derive(Serialize)]
pub struct RequestOptions {
    method: String,
    headers: Vec<String>,
    body: String,
}

pub fn options(matches: &ArgMatches) -> Result<RequestOptions, Exit> {
    let mut headers = Vec::new();
    for given in matches.get_many::<String>("header").into_iter().flatten() {
        match given.strip_prefix('@') {
            Some(file) => headers.extend(lines(&read(file)?).map(|(_, line)| line.to_owned())),
            None => headers.push(given.clone()),
        }
    }
    let is_header = |(name, value): (&str, &str)| {
        HeaderName::try_from(name.trim()).is_ok() && HeaderValue::try_from(value.trim()).is_ok()
    };
    if let Some(index) = headers.iter().position(|line| !line.split_once(':').is_some_and(is_header)) {
        return Err(Exit::BadInput(format!("-H: header {} is not of the form 'Name: value'", index + 1)));
    }
    let body = matches.get_one::<String>("data");
    let body = body.map(|body| body.strip_prefix('@').map_or(Ok(body.clone()), read)).transpose()?;
    if body.is_some() && !headers.iter().any(|line| line.to_ascii_lowercase().starts_with("content-type:")) {
        headers.push("Content-Type: application/x-www-form-urlencoded".into());
    }
    let usual = if body.is_some() { "POST" } else { "GET" };
    let method = matches.get_one::<String>("request").map_or(usual, String::as_str);
    Method::try_from(method).map_err(|_| Exit::BadInput(format!("-X: {method:?} is not an HTTP method")))?;
    Ok(RequestOptions { method: method.into(), headers, body: body.unwrap_or_default() })
}

/// Reads a whole file. `-` is standard input.
pub fn read(file: &str) -> Result<String, Exit> {
    let (name, text) = match file {
        "-" => ("standard input", std::io::read_to_string(std::io::stdin())),
        _ => (file, std::fs::read_to_string(file)),
    };
    text.map_err(|error| Exit::BadInput(format!("cannot read {name}: {error}")))
}

/// The lines that are neither blank nor a comment, with their numbers.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim));
    lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}
