//! The path globs of routes and of `invalidates`, in which `{name}` stands for one segment.

use crate::config::error::Result;
use crate::config::source::node::Node;
use crate::model::Paths;

impl Node {
    pub fn paths(&self) -> Result<Paths> {
        // As in a collection's path, the segment cannot be empty.
        let globs = self.globs_with_names_as("?*")?;
        if globs.is_empty() {
            return Err(self.error("the list is empty, so it matches nothing"));
        }
        Paths::new(globs.iter().map(String::as_str)).map_err(|error| self.error(error.kind()))
    }

    /// The globs with `*` for each `{name}`, for comparing routes with each other.
    pub fn path_globs(&self) -> Result<Vec<String>> {
        self.globs_with_names_as("*")
    }

    fn globs_with_names_as(&self, wildcard: &str) -> Result<Vec<String>> {
        let mut globs = Vec::new();
        for item in self.items() {
            let glob = replace_names(item.text()?, wildcard);
            if !glob.starts_with('/') {
                return Err(item.invalid("must start with a slash; `/**` is every path"));
            }
            Paths::new([glob.as_str()])
                .map_err(|error| item.invalid(format_args!("is not a glob: {}", error.kind())))?;
            globs.push(glob);
        }
        Ok(globs)
    }
}

/// Replaces each `{name}`. Alternatives such as `{a,b}` and escaped braces stay as they are.
fn replace_names(glob: &str, wildcard: &str) -> String {
    let is_name = |text: &str| {
        !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
    };
    let mut replaced = String::new();
    let mut rest = glob;
    while let Some((before, after)) = rest.split_once('{') {
        replaced.push_str(before);
        match after.split_once('}') {
            Some((name, after_name)) if is_name(name) && !before.ends_with('\\') => {
                replaced.push_str(wildcard);
                rest = after_name;
            }
            _ => {
                replaced.push('{');
                rest = after;
            }
        }
    }
    replaced + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_becomes_a_wildcard() {
        for (glob, expected) in [
            ("/jobs/{job_id}/{log,result}", "/jobs/*/{log,result}"),
            ("/v{n}/{user-id}.json", "/v*/*.json"),
            ("/d/{user.id}", "/d/*"),
            ("/{a,b/{id}}", "/{a,b/*}"),
            (r"/\{id}/{}", r"/\{id}/{}"),
        ] {
            assert_eq!(replace_names(glob, "*"), expected);
        }
    }
}
