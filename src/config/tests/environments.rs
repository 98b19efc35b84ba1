//! The defaults in a container and under a cgroup's limit.

use super::{SECRET, UPSTREAM};
use crate::config::{Config, ConfigError, Environment, Inputs};

fn in_container(text: &str) -> Result<Config, ConfigError> {
    let environment = Environment { is_container: true, memory_limit: None };
    Inputs { environment, ..Inputs::default() }.build(text, &super::environment)
}

#[test]
fn a_container_listens_on_every_interface_unless_the_file_says_where() {
    let listeners = |keys: &str| {
        let config = in_container(&format!("{keys}\n{UPSTREAM}")).unwrap();
        format!("{} {}", config.listen, config.admin.listen.unwrap())
    };
    assert_eq!(listeners(""), "0.0.0.0:8080 0.0.0.0:9180");
    assert_eq!(listeners("listen = '127.0.0.1:1'"), "127.0.0.1:1 0.0.0.0:9180");
    assert_eq!(listeners("admin.listen = 2"), "0.0.0.0:8080 127.0.0.1:2");
}

#[test]
fn a_container_adds_credentials_only_where_listen_is_set() {
    for (header, is_refused) in [
        ("Authorization = 'hunter2'", true),
        ("X-Shop-Secret = 'hunter2'", true),
        ("X-Unheard-Of = 'v1 ${SECRET}'", true),
        ("X-Version = '2'", false),
    ] {
        let text = format!("{UPSTREAM}headers = {{ {header} }}");
        let refusal = in_container(&text).err().map(|error| error.to_string()).unwrap_or_default();
        assert_eq!(
            refusal.starts_with("line 3: ") && refusal.contains("set `listen`"),
            is_refused,
            "{header}"
        );
        assert!(!refusal.contains(SECRET));
        assert!(in_container(&format!("listen = ':8080'\n{text}")).is_ok());
    }
}

#[test]
fn a_reload_adds_no_credentials_to_a_listener_that_is_open_by_default() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let environment = Environment { is_container: true, memory_limit: None };
    let inputs = Inputs { file: Some(file.path().into()), environment, ..Inputs::default() };
    let text = format!("listen = 8080\n{UPSTREAM}headers = {{ Authorization = 'a' }}");
    std::fs::write(file.path(), &text).unwrap();
    let refusal = inputs.load_text(UPSTREAM).unwrap().load_again().unwrap_err().to_string();
    assert!(refusal.ends_with("restart it"), "{refusal}");
    assert!(inputs.load_text(&text).unwrap().load_again().is_ok());
}

#[test]
fn the_memory_budget_follows_a_limit_down_and_in_a_container_up() {
    for (is_container, limit, keys, budget) in [
        (true, Some(128), "", 64),
        (true, Some(4096), "", 2048),
        (true, None, "", 256),
        (true, Some(128), "store.memory = '100MiB'", 100),
        (false, Some(128), "", 64),
        (false, Some(4096), "", 256),
    ] {
        let environment =
            Environment { is_container, memory_limit: limit.map(|mebibytes: u64| mebibytes << 20) };
        let config =
            Inputs { environment, ..Inputs::default() }.load_text(&format!("{keys}\n{UPSTREAM}")).unwrap();
        assert_eq!(config.store.memory, budget << 20, "{environment:?} {keys}");
    }
}
