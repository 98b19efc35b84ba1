//! How the globs of two routes relate. This only informs warnings and reports, never routing.

use crate::model::Paths;
use crate::policy::Route;

/// No glob names this, so only a wildcard matches it.
const ANYTHING: &str = "\u{1}\u{2}\u{3}";
const MAX_SAMPLES: usize = 4096;

/// Whether every path that `glob` matches is one that `matches` accepts. False where that cannot be told.
pub fn is_covered(glob: &str, matches: impl Fn(&str) -> bool) -> bool {
    samples(glob).is_some_and(|paths| paths.iter().all(|path| matches(path)))
}

/// Paths that stand for all of a glob's: each alternative, and each wildcard at its shortest and at length.
fn samples(glob: &str) -> Option<Vec<String>> {
    let one = format!("/{ANYTHING}");
    let deep = one.repeat(32);
    let mut open = vec![glob.to_owned()];
    let mut done = Vec::new();
    while let Some(glob) = open.pop() {
        if glob.contains(['?', '[', '\\']) || done.len() > MAX_SAMPLES {
            return None;
        }
        let crossing = glob.split_once("/**").filter(|(_, rest)| rest.is_empty() || rest.starts_with('/'));
        let (before, choices, after) = if let Some((head, after)) = glob.split_once('}') {
            let (before, inside) = head.rsplit_once('{')?;
            (before, inside.split(',').collect(), after)
        } else if let Some((before, after)) = crossing {
            (before, vec!["", &one, &deep], after)
        } else if let Some((before, after)) = glob.split_once('*') {
            (before, vec!["\u{1}", ANYTHING], after)
        } else {
            done.push(if glob.is_empty() { "/".into() } else { glob });
            continue;
        };
        open.extend(choices.iter().map(|choice| format!("{before}{choice}{after}")));
    }
    Some(done)
}

impl Route {
    /// The preset's routes that may share a path with this one, and whether they leave it any path.
    pub fn overlaps(&self) -> (Vec<&Self>, bool) {
        let is_within = |paths: &[&Paths]| {
            let matches = |path: &str| paths.iter().any(|paths| paths.contains(path));
            self.globs.iter().all(|glob| is_covered(glob, matches))
        };
        let may_meet = |other: &&Self| {
            self.globs
                .iter()
                .any(|glob| glob.contains('*') || !is_covered(glob, |it| !other.paths.contains(it)))
        };
        let met: Vec<_> = self.with_preset.iter().filter(may_meet).collect();
        let has_rest = !is_within(&met.iter().map(|route| &route.paths).collect::<Vec<_>>());
        (met, has_rest)
    }
}
