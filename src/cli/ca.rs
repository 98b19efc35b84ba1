//! `staleway ca`: print the certificate of the CA that `--intercept` signs with.

use std::io::{self, Write};

use clap::{Arg, ArgAction, ArgMatches, Command};

use super::{Exit, arguments, flags};
use crate::config::LoneValue;
use crate::tls::{CertificateAuthority, certificates};

const KEY: &str = "intercept_ca";

pub fn command() -> Command {
    let set = Arg::new("set").long("set").value_name("intercept_ca=DIR").help("The directory of the CA");
    Command::new("ca")
        .about("Print the certificate that clients of an intercepting proxy must trust")
        .args([flags::CONFIG.argument(), set.action(ArgAction::Append)])
}

pub fn run(matches: &ArgMatches) -> Result<(), Exit> {
    let mut directory = None;
    for pair in matches.get_many::<String>("set").into_iter().flatten() {
        let assignment = arguments::assignment(pair)?;
        if assignment.key != KEY {
            return Err(Exit::BadInput(format!("{}: this command reads only `{KEY}`", assignment.source)));
        }
        directory = Some(LoneValue::assigned(&assignment)?);
    }
    if let (None, Some((file, _))) = (&directory, flags::CONFIG.value(matches)) {
        directory = LoneValue::in_file(KEY, file.as_ref())?;
    }
    let directory = directory.map(|value| value.path()).transpose()?;
    let authority = CertificateAuthority::open(directory.as_deref()).map_err(Exit::failed)?;
    io::stdout().write_all(certificates::to_pem(authority.certificate()).as_bytes()).map_err(Exit::failed)
}
