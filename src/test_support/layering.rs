//! Checks that each top-level module imports only from the modules below it. Test code may import anything.

use std::path::{Path, PathBuf};

/// The top-level modules, highest first.
const LAYERS: &[&str] = &[
    "cli",
    "app",
    "run",
    "recording",
    "admin",
    "server",
    "proxy",
    "upstream",
    "tls",
    "cache",
    "store",
    "telemetry",
    "config",
    "rules",
    "policy",
    "http",
    "model",
];

/// The position in [`LAYERS`] of a module, or of an item that the crate's root exports.
fn layer(name: &str) -> Option<usize> {
    let module = match name {
        "run_command_line" => "cli",
        "Proxy" | "StartError" => "app",
        "Config" | "ConfigError" => "config",
        module => module,
    };
    LAYERS.iter().position(|layer| *layer == module)
}

/// The source without its comment lines and its inline test modules.
fn without_tests(source: &str) -> String {
    let mut code = String::new();
    let mut previous = "";
    let mut in_tests = false;
    for line in source.lines() {
        if previous == "#[cfg(test)]" && line.starts_with("mod ") && line.ends_with('{') {
            in_tests = true;
        } else if line == "}" && in_tests {
            in_tests = false;
        } else if !in_tests && !line.trim_start().starts_with("//") {
            code.extend([line, "\n"]);
        }
        previous = line;
    }
    code
}

fn first_name(path: &str) -> &str {
    path.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The first segment of a path, or of each path in a group such as `{a::{b, c}, d}`.
fn first_names(path: &str) -> Vec<&str> {
    if !path.starts_with('{') {
        return vec![first_name(path)];
    }
    let mut names = Vec::new();
    let mut depth = 0;
    for (at, character) in path.char_indices() {
        match character {
            '{' => depth += 1,
            '}' if depth == 1 => break,
            '}' => depth -= 1,
            _ => {}
        }
        if depth == 1 && matches!(character, '{' | ',') {
            names.push(first_name(&path[at + 1..]));
        }
    }
    names
}

/// The names from higher layers that a file uses. `file` is its path below `src/`.
fn upward_imports(file: &str, source: &str) -> Vec<String> {
    let module = file.trim_end_matches(".rs").trim_end_matches("/mod");
    let own = layer(first_name(module)).unwrap_or_else(|| panic!("add the module of {file} to LAYERS"));
    let code = without_tests(source);
    let mut found = Vec::new();
    for root in ["crate::".to_owned(), "super::".repeat(module.split('/').count())] {
        let names = code.split(&root).skip(1).flat_map(first_names);
        found.extend(names.filter(|name| layer(name).is_some_and(|other| other < own)).map(String::from));
    }
    found
}

fn rust_files(directory: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in directory.read_dir().unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(rust_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files
}

#[test]
fn imports_point_down() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut violations = Vec::new();
    for path in rust_files(&root) {
        let file = path.strip_prefix(&root).unwrap().to_str().unwrap();
        let is_test =
            file.split(['/', '.']).any(|part| matches!(part, "tests" | "test_support" | "simulation"));
        if is_test || matches!(file, "lib.rs" | "main.rs") {
            continue;
        }
        for name in upward_imports(file, &std::fs::read_to_string(&path).unwrap()) {
            violations.push(format!("src/{file} uses crate::{name}"));
        }
    }
    assert!(violations.is_empty(), "these imports point up {LAYERS:?}:\n{}", violations.join("\n"));
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    for (file, source, expected) in [
        ("proxy/dry_run.rs", "use crate::admin::Probe;", &["admin"][..]),
        ("store/mod.rs", "use crate::{model::{app, cli},\n cache::Cache, Proxy};", &["cache", "Proxy"]),
        ("http/mod.rs", "fn f() { super::rules::f() }", &["rules"]),
        ("http/dates.rs", "use super::super::policy;\nuse super::cache;", &["policy"]),
        (
            "rules/a.rs",
            "// crate::cli\n#[cfg(test)]\nmod tests {\n    use crate::app;\n}\nuse crate::tls;",
            &["tls"],
        ),
        ("cache/mod.rs", "use crate::cache::A;\nuse crate::store::B;", &[]),
    ] {
        assert_eq!(upward_imports(file, source), expected, "{source}");
    }
}
