//! What was meant by a flag that the command does not take.

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Arg, Command};

use super::{Exit, arguments, variables};
use crate::config::{nearest, settable_keys};

/// `None` for any other error, which clap words well.
pub fn explain(error: &clap::Error) -> Option<Exit> {
    let Some(ContextValue::String(flag)) = error.get(ContextKind::InvalidArg) else { return None };
    if error.kind() != ErrorKind::UnknownArgument || !flag.starts_with('-') {
        return None;
    }
    let root = arguments::command();
    let command = std::env::args_os().nth(1).and_then(|word| root.find_subcommand(word));
    let help = command.map_or(String::new(), |command| format!(" {}", command.get_name()));
    let hint = hint(flag.trim_start_matches('-'), command.unwrap_or(&root), &root);
    let hint = hint.unwrap_or_else(|| format!("`staleway{help} --help` lists the flags"));
    Some(Exit::BadInput(format!("unknown flag `{}`; {hint}", flag.escape_debug())))
}

fn flags(command: &Command) -> impl Iterator<Item = &str> {
    command.get_arguments().filter_map(Arg::get_long_and_visible_aliases).flatten()
}

fn hint(name: &str, command: &Command, root: &Command) -> Option<String> {
    let takes = |command: &Command, name: &str| flags(command).any(|flag| flag == name);
    if matches!(name, "token" | "admin-token") {
        return Some(format!("set {}, since other users can read a command line", variables::ADMIN_TOKEN));
    }
    if matches!(name, "port" | "p" | "bind") && takes(command, "listen") {
        return Some("did you mean `--listen`?".into());
    }
    let key = settable_keys().find(|key| key.replace(['.', '_'], "-") == name.replace(['.', '_'], "-"));
    let flag = nearest(name, flags(command));
    let is_respelt = flag.is_some_and(|flag| flag == name.replace('_', "-"));
    if let Some(key) = key
        && takes(command, "set")
        && !is_respelt
    {
        return Some(format!("that is a config key: --set {key}=VALUE"));
    }
    let owner = root.get_subcommands().find(|other| takes(other, name));
    flag.map(|flag| format!("did you mean `--{flag}`?"))
        .or_else(|| Some(format!("it belongs after `staleway {}`", owner?.get_name())))
}
