//! The terms in which the syntax is described.

use serde_json::Value as Json;

pub(super) type Names = &'static [&'static str];

pub(super) enum Shape {
    Any,
    Null,
    Boolean,
    Number,
    /// Any scalar, as text.
    Text,
    NonEmpty,
    Word(Names),
    /// Any other is only a warning, since forges add to them.
    KnownWord(Names),
    /// An expression, with or without `${{ }}`.
    Condition,
    List(&'static Shape),
    /// One, or a list of them. It is read as a list.
    OneOrMany(&'static Shape),
    /// With keys of the author's choice, which may not differ by case alone.
    Map(&'static Shape),
    /// Likewise, but case tells keys apart.
    Variables(&'static Shape),
    /// The first of these that has all the keys that are written.
    Mapping(&'static [Fields]),
    /// The first of these that is of the node's kind.
    Either(&'static [Shape]),
    /// Expressions may stand anywhere in it, and use these contexts and functions.
    With(Names, &'static Shape),
    /// With a further check, where there is no expression in the way.
    Checked(&'static Shape, fn(&Json) -> Result<(), Finding>),
    /// Valid on GitHub, and not something that Towline can run.
    Unsupported(&'static Shape),
}

/// A mapping with fixed keys.
pub(super) struct Fields {
    /// As in "unknown key in …".
    pub(super) what: &'static str,
    pub(super) groups: &'static [&'static [Field]],
    /// The shape of any other key's value, where there may be others.
    pub(super) rest: Option<&'static Shape>,
    /// Only the compiler of TypeScript writes it.
    pub(super) is_compiled: bool,
}

pub(super) struct Field {
    pub(super) key: &'static str,
    pub(super) shape: Shape,
    pub(super) required: bool,
}

pub(super) enum Finding {
    Error(String),
    /// The job is refused.
    Unsupported(String),
    /// The job runs, though perhaps not as its author thinks.
    Warning(String),
}

impl From<String> for Finding {
    fn from(message: String) -> Self {
        Self::Error(message)
    }
}

pub(super) const fn key(key: &'static str, shape: Shape) -> Field {
    Field { key, shape, required: false }
}

pub(super) const fn required(key: &'static str, shape: Shape) -> Field {
    Field { key, shape, required: true }
}

pub(super) const fn fields(what: &'static str, groups: &'static [&'static [Field]]) -> Fields {
    Fields { what, groups, rest: None, is_compiled: false }
}

pub(super) const fn compiled(what: &'static str, groups: &'static [&'static [Field]]) -> Fields {
    Fields { is_compiled: true, ..fields(what, groups) }
}

impl Fields {
    pub(super) fn all(&self) -> impl Iterator<Item = &'static Field> + use<> {
        self.groups.iter().copied().flatten()
    }

    pub(super) fn get(&self, key: &str) -> Option<&'static Field> {
        self.all().find(|field| field.key == key)
    }
}
