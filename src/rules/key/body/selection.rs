//! Which fields of a body enter the key. A [`Selection`] follows the rules' pointers down from the root.

use crate::policy::{BodyRules, Pointer};

const SECRET_NAMES: [&str; 2] = ["token", "apikey"];
const SECRET_ENDINGS: [&str; 6] =
    ["accesstoken", "refreshtoken", "idtoken", "secret", "password", "privatekey"];

/// Whether a JSON member or a form field holds a secret. In a form, `user[password]` is a field `password`.
pub fn is_secret_field(name: &str) -> bool {
    name.split(['[', ']']).any(|segment| {
        let letters = segment.chars().filter(|letter| !matches!(letter, '-' | '_'));
        let plain: String = letters.map(|letter| letter.to_ascii_lowercase()).collect();
        SECRET_NAMES.contains(&plain.as_str()) || SECRET_ENDINGS.iter().any(|ending| plain.ends_with(ending))
    })
}

/// The state of the rules at one place in a body.
#[derive(Clone, Default)]
pub struct Selection<'a> {
    /// The tokens that are left of each pointer of `ignore` that leads through here.
    ignore: Vec<Rest<'a>>,
    /// The same for `only`.
    only: Vec<Rest<'a>>,
    /// No pointer of `only` ends here or above.
    is_unlisted: bool,
    /// A pointer of `ignore` ends here or above.
    is_ignored: bool,
    /// This is a secret field, or inside one, and `ignore` does not name it exactly.
    is_secret: bool,
}

#[derive(Clone, Copy)]
struct Rest<'a> {
    tokens: &'a [String],
    /// No `*` was used on the way here.
    is_exact: bool,
}

impl<'a> Selection<'a> {
    pub fn root(rules: &'a BodyRules) -> Self {
        let start = |pointer: &'a Pointer| Rest { tokens: &pointer.0, is_exact: true };
        Self {
            ignore: rules.ignore.iter().map(start).collect(),
            only: rules.only.iter().flatten().map(start).collect(),
            is_unlisted: rules.only.is_some(),
            ..Self::default()
        }
    }

    /// The state at the member, element or field `name`. `is_secret` is asked only where that matters.
    pub fn child(&self, name: &str, is_secret: impl FnOnce() -> bool) -> Self {
        let ignore = descend(&self.ignore, name);
        let only = descend(&self.only, name);
        let is_named_exactly = ignore.iter().any(|rest| rest.tokens.is_empty() && rest.is_exact);
        let is_ignored = self.is_ignored || ignore.iter().any(|rest| rest.tokens.is_empty());
        let is_unlisted = self.is_unlisted && !only.iter().any(|rest| rest.tokens.is_empty());
        let could_be_dropped = is_ignored || is_unlisted || !ignore.is_empty();
        let is_secret = !is_named_exactly && (self.is_secret || (could_be_dropped && is_secret()));
        Self { ignore, only, is_unlisted, is_ignored, is_secret }
    }

    /// Whether what stands here enters the key. If it does not, something inside it still may.
    pub fn is_kept(&self) -> bool {
        self.is_secret || !(self.is_ignored || self.is_unlisted)
    }

    /// The state inside an array. One that stands where `only` expects an object, such as a batch, is kept whole.
    pub fn in_array(&self) -> Self {
        let is_member = |token: &String| token != "*" && token.parse::<usize>().is_err();
        let expects_object =
            self.only.iter().any(|rest| rest.is_exact && rest.tokens.first().is_some_and(is_member));
        Self { is_unlisted: self.is_unlisted && !expects_object, ..self.clone() }
    }

    /// As `is_kept`, for a value with nothing inside. One that stands where `only` expects an object is kept.
    pub fn keeps_scalar(&self) -> bool {
        self.is_kept() || (!self.is_ignored && self.only.iter().any(|rest| rest.is_exact))
    }
}

fn descend<'a>(pointers: &[Rest<'a>], name: &str) -> Vec<Rest<'a>> {
    let follow = |rest: &Rest<'a>| match rest.tokens.split_first()? {
        (first, tokens) if first == "*" => Some(Rest { tokens, is_exact: false }),
        (first, tokens) if first == name => Some(Rest { tokens, is_exact: rest.is_exact }),
        _ => None,
    };
    pointers.iter().filter_map(follow).collect()
}
