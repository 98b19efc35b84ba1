//! `staleway init` writes a first config, and `staleway schema` prints the JSON Schema that it points an editor at.

use std::fs::File;
use std::io::{self, Write};

use clap::{Arg, ArgMatches, Command};

use super::{Exit, admin, flags, print_stderr};
use crate::config::{Assignment, Inputs, Target, json_schema};
use crate::policy::Source;

const CONFIG_FILE: &str = "staleway.toml";
const SCHEMA_FILE: &str = "staleway.schema.json";
const EXAMPLE_URL: &str = "https://api.example.com";

const OPENING: &str = "\
# Run it with `staleway --config staleway.toml`. `staleway check --config staleway.toml` shows the policy of each route.

# Clients call this address in place of the API's own. The dashboard is on the admin address.
listen = \"127.0.0.1:8080\"
admin.listen = \"127.0.0.1:9180\"

# With a disk, the cache outlives a restart.
# store.disk.path = \"cache\"
";

const POLICY: &str = "
# These apply where a response has no caching headers of its own.
# It is fresh for this long:
ttl = \"1m\"
# After that, it is served at once and refreshed in the background:
stale_while_revalidate = \"1h\"
# It is also served while the API fails:
stale_if_error = \"1d\"
";

const PRESET_POLICY: &str = "
# The preset says which calls are reads, and how long they are fresh. Keys here override it:
# stale_if_error = \"7d\"
";

const CLOSING: &str = "
# Credentials for the proxy to add. Anyone who can reach the proxy can then use them.
# headers = { Authorization = \"Bearer ${API_TOKEN}\" }

# A route gives some paths a policy of their own.
# [[upstreams.api.routes]]
# path = \"/jobs/**\"
# cache = false
";

pub fn commands() -> [Command; 2] {
    let url = Arg::new("url").value_name("URL").help("The API to cache");
    let init =
        Command::new("init").about("Write a commented staleway.toml").args([url, flags::PRESET.argument()]);
    [init, Command::new("schema").about("Print the JSON Schema of the config file")]
}

pub fn print_schema() -> Result<(), Exit> {
    admin::print(&format!("{:#}\n", json_schema())).map(drop)
}

pub fn run(matches: &ArgMatches) -> Result<(), Exit> {
    let preset = flags::PRESET.assignment(matches);
    let mut url = matches.get_one::<String>("url").map(String::as_str);
    if preset.is_none() {
        url = url.or(Some(EXAMPLE_URL));
    }
    validate(url, preset.clone())?;

    let text = config_text(url, preset.as_ref().map(|preset| &*preset.value));
    create(CONFIG_FILE, &text).map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => {
            Exit::BadInput(format!("{CONFIG_FILE} exists already, and is left as it is"))
        }
        _ => Exit::Failed(format!("cannot write {CONFIG_FILE}: {error}")),
    })?;
    if let Err(error) = create(SCHEMA_FILE, &format!("{:#}\n", json_schema())) {
        print_stderr(format_args!("warning: {SCHEMA_FILE} was not written: {error}"));
    }
    print_stderr(format_args!("Wrote {CONFIG_FILE}. Start the proxy with: staleway --config {CONFIG_FILE}"));
    Ok(())
}

/// Reads the arguments as the proxy would, so that an error names them and not a line of the unwritten file.
fn validate(url: Option<&str>, preset: Option<Assignment>) -> Result<(), Exit> {
    if url.is_some_and(|url| url.starts_with('/')) {
        return Err(Exit::BadInput("init takes a URL alone; add a `mount` to the file afterwards".into()));
    }
    let target = url.map(|url| Target { text: url.into(), source: Source::Flag("command line".into()) });
    let inputs =
        Inputs { targets: Vec::from_iter(target), assignments: Vec::from_iter(preset), ..Inputs::default() };
    inputs.load_text("")?;
    Ok(())
}

fn config_text(url: Option<&str>, preset: Option<&str>) -> String {
    let mut text = format!("#:schema ./{SCHEMA_FILE}\n{OPENING}\n[upstreams.api]\n");
    for (key, value) in [("preset", preset), ("url", url)] {
        if let Some(value) = value {
            text += &format!("{key} = {}\n", toml::Value::from(value));
        }
    }
    text + if preset.is_some() { PRESET_POLICY } else { POLICY } + CLOSING
}

fn create(path: &str, text: &str) -> io::Result<()> {
    File::create_new(path)?.write_all(text.as_bytes())
}
