//! The paths of a collection: `{name}` stands for one segment, and a leading `/**` for any number.

pub const ANY_PREFIX: &str = "**";

#[derive(Clone, Debug, Default)]
pub struct Template(pub Vec<Segment>);

#[derive(Clone, Debug)]
pub enum Segment {
    Literal(String),
    Named(String),
}

/// What each name stood for in one path.
#[derive(Default)]
pub struct Bindings<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Bindings<'a> {
    pub fn get(&self, name: &str) -> Option<&'a str> {
        self.0.iter().find(|(known, _)| *known == name).map(|(_, value)| *value)
    }
}

impl Template {
    /// A slash at the path's end does not count.
    pub fn bind<'a>(&'a self, path: &'a str) -> Option<Bindings<'a>> {
        let mut rest = path.strip_suffix('/').unwrap_or(path);
        let mut bindings = Bindings::default();
        for segment in self.0.iter().rev() {
            match segment {
                Segment::Named(name) if name == ANY_PREFIX => {
                    bindings.0.push((name, std::mem::take(&mut rest)))
                }
                _ => {
                    let (before, last) = rest.rsplit_once('/')?;
                    rest = before;
                    match segment {
                        Segment::Literal(literal) if literal == last => {}
                        Segment::Named(name) if !last.is_empty() => bindings.0.push((name, last)),
                        _ => return None,
                    }
                }
            }
        }
        rest.is_empty().then_some(bindings)
    }

    /// The path with no slash at its end, as far as the first name that is not bound, and whether that is all of it.
    pub fn fill(&self, bindings: &Bindings<'_>) -> (String, bool) {
        let mut path = String::new();
        for segment in &self.0 {
            match segment {
                Segment::Literal(literal) => path.extend(["/", literal]),
                Segment::Named(name) => match bindings.get(name) {
                    Some(prefix) if name == ANY_PREFIX => path.push_str(prefix),
                    Some(value) => path.extend(["/", value]),
                    None => return (path, false),
                },
            }
        }
        (path, true)
    }

    /// Whether the two spell the same path, but for their names and a leading `/**`.
    pub fn is_like(&self, other: &Self) -> bool {
        self.shape().eq(other.shape())
    }

    /// Each segment's text, or `None` for a name. A leading `/**` is left out.
    fn shape(&self) -> impl Iterator<Item = Option<&str>> {
        let is_any_prefix = |segment: &Segment| matches!(segment, Segment::Named(name) if name == ANY_PREFIX);
        self.0.iter().filter(move |segment| !is_any_prefix(segment)).map(|segment| match segment {
            Segment::Named(_) => None,
            Segment::Literal(literal) => Some(literal.as_str()),
        })
    }

    /// A path that it matches.
    pub fn example(&self) -> String {
        let path: String = self.shape().flat_map(|literal| ["/", literal.unwrap_or("1")]).collect();
        if path.is_empty() { "/".into() } else { path }
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|segment| match segment {
            Segment::Named(name) => Some(name.as_str()),
            Segment::Literal(_) => None,
        })
    }
}
