//! Values, and the rules by which they are converted and compared.

use std::{cmp::Ordering, collections::HashMap, ops::Deref, sync::Arc};

use serde::{Serialize, Serializer};
use serde_json::Value as Json;

/// Cheap to clone. Arrays and objects are equal only to themselves.
#[derive(Clone, Debug, Default)]
pub enum Value {
    #[default]
    Null,
    Boolean(bool),
    Number(f64),
    String(Text),
    Array(Arc<[Value]>),
    Object(Arc<[(Text, Value)]>),
}

/// A string, and whether an outsider has had a hand in it.
#[derive(Clone, Debug, Default)]
pub struct Text {
    text: Arc<str>,
    from_outsider: bool,
}

impl Text {
    pub(crate) fn new(text: &str, from_outsider: bool) -> Self {
        Self { text: text.into(), from_outsider }
    }

    pub fn is_from_outsider(&self) -> bool {
        self.from_outsider
    }
}

impl Deref for Text {
    type Target = str;

    fn deref(&self) -> &str {
        &self.text
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::String(Text::new(text, false))
    }
}

impl From<&Json> for Value {
    fn from(json: &Json) -> Self {
        Self::from_json(json, &|_| false)
    }
}

impl Value {
    /// `from_outsider` judges each string and key.
    pub(crate) fn from_json(json: &Json, from_outsider: &dyn Fn(&str) -> bool) -> Self {
        let text = |text: &str| Text::new(text, from_outsider(text));
        match json {
            Json::Null => Self::Null,
            Json::Bool(boolean) => Self::Boolean(*boolean),
            Json::Number(number) => Self::Number(number.as_f64().unwrap_or(f64::NAN)),
            Json::String(string) => Self::String(text(string)),
            Json::Array(items) => Self::Array(items.iter().map(|item| Self::from_json(item, from_outsider)).collect()),
            Json::Object(entries) => Self::Object(
                entries.iter().map(|(key, value)| (text(key), Self::from_json(value, from_outsider))).collect(),
            ),
        }
    }

    pub fn object<'a>(entries: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        Self::Object(entries.into_iter().map(|(key, value)| (Text::new(key, false), value)).collect())
    }

    /// This object with `changes` set. Keys are told apart by case here, as variables' names are.
    pub fn with<'a>(&self, changes: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        let changes: Vec<_> = changes.into_iter().collect();
        if changes.is_empty() && matches!(self, Self::Object(_)) {
            return self.clone();
        }
        let mut entries = Vec::with_capacity(self.entries().len() + changes.len());
        entries.extend_from_slice(self.entries());
        // Each step changes a few, for which a search is cheaper than an index.
        let mut places: Option<HashMap<&str, usize>> =
            (changes.len() > 16).then(|| self.entries().iter().map(|(key, _)| &**key).zip(0..).collect());
        for (key, value) in changes {
            let place = match &mut places {
                Some(places) => *places.entry(key).or_insert(entries.len()),
                None => entries.iter().rposition(|(name, _)| **name == *key).unwrap_or(entries.len()),
            };
            match entries.get_mut(place) {
                Some(entry) => entry.1 = value,
                None => entries.push((Text::new(key, false), value)),
            }
        }
        Self::Object(entries.into())
    }

    /// Empty for anything but an object.
    pub fn entries(&self) -> &[(Text, Self)] {
        if let Self::Object(entries) = self { entries } else { &[] }
    }

    /// A property, in whatever case; the exact spelling wins.
    pub fn get(&self, key: &str) -> Option<&Self> {
        let entries = self.entries();
        let exact = entries.iter().find(|(name, _)| &**name == key);
        exact.or_else(|| entries.iter().find(|(name, _)| folded(name).eq(folded(key)))).map(|(_, value)| value)
    }

    pub fn is_truthy(&self) -> bool {
        match self {
            Self::Null => false,
            Self::Boolean(boolean) => *boolean,
            Self::Number(number) => *number != 0.0 && !number.is_nan(),
            Self::String(text) => !text.is_empty(),
            Self::Array(_) | Self::Object(_) => true,
        }
    }

    pub fn is_primitive(&self) -> bool {
        !matches!(self, Self::Array(_) | Self::Object(_))
    }

    pub fn to_text(&self) -> Text {
        let plain = |text: &str| Text::new(text, false);
        match self {
            Self::Null => Text::default(),
            Self::Boolean(boolean) => plain(&boolean.to_string()),
            Self::Number(number) => plain(&number_text(*number)),
            Self::String(text) => text.clone(),
            Self::Array(_) => plain("Array"),
            Self::Object(_) => plain("Object"),
        }
    }

    pub fn to_json(&self) -> Json {
        serde_json::to_value(self).unwrap_or_default()
    }

    pub(crate) fn to_number(&self) -> f64 {
        match self {
            Self::Null => 0.0,
            Self::Boolean(boolean) => f64::from(*boolean),
            Self::Number(number) => *number,
            Self::String(text) if text.trim().is_empty() => 0.0,
            Self::String(text) => parse_number(text.trim()).unwrap_or(f64::NAN),
            Self::Array(_) | Self::Object(_) => f64::NAN,
        }
    }

    pub(crate) fn is_from_outsider(&self) -> bool {
        match self {
            Self::String(text) => text.from_outsider,
            Self::Array(items) => items.iter().any(Self::is_from_outsider),
            Self::Object(entries) => entries.iter().any(|(key, value)| key.from_outsider || value.is_from_outsider()),
            _ => false,
        }
    }

    /// Strings compare without case, and values of different kinds as numbers. `None` where no operator but `!=` holds.
    pub(crate) fn compare(&self, other: &Self) -> Option<Ordering> {
        match (self, other) {
            (Self::String(left), Self::String(right)) => Some(folded(left).cmp(folded(right))),
            (Self::Array(left), Self::Array(right)) => Arc::ptr_eq(left, right).then_some(Ordering::Equal),
            (Self::Object(left), Self::Object(right)) => Arc::ptr_eq(left, right).then_some(Ordering::Equal),
            _ => self.to_number().partial_cmp(&other.to_number()),
        }
    }

    pub(crate) fn equals(&self, other: &Self) -> bool {
        self.compare(other) == Some(Ordering::Equal)
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => serializer.serialize_unit(),
            Self::Boolean(boolean) => serializer.serialize_bool(*boolean),
            Self::Number(number) if number.fract() == 0.0 && number.abs() < 9e18 => {
                serializer.serialize_i64(*number as i64)
            }
            Self::Number(number) => serializer.serialize_f64(*number),
            Self::String(text) => serializer.serialize_str(text),
            Self::Array(items) => serializer.collect_seq(items.iter()),
            Self::Object(entries) => serializer.collect_map(entries.iter().map(|(key, value)| (&**key, value))),
        }
    }
}

/// Upper case, one character for one, as GitHub compares. The dotless i does not become an I.
pub(super) fn folded(text: &str) -> impl Iterator<Item = char> {
    text.chars().map(|character| {
        let mut upper = character.to_uppercase();
        if upper.len() == 1 && character != 'ı' { upper.next().unwrap_or(character) } else { character }
    })
}

/// A JSON number with an optional sign or leading dot, `0xff`, `0o17`, `Infinity` or `NaN`.
pub(super) fn parse_number(text: &str) -> Option<f64> {
    let in_radix = |digits: &str, radix| {
        let value =
            digits.chars().try_fold(0.0, |sum, digit| Some(sum * f64::from(radix) + f64::from(digit.to_digit(radix)?)));
        value.filter(|_| !digits.is_empty())
    };
    match text.split_at_checked(2) {
        Some(("0x", digits)) => in_radix(digits, 16),
        Some(("0o", digits)) => in_radix(digits, 8),
        // Rust also reads `inf` and `nan`, in any case.
        _ if ["Infinity", "+Infinity", "-Infinity", "NaN"].contains(&text) => text.parse().ok(),
        _ => text.parse().ok().filter(|_| text.bytes().all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte))),
    }
}

/// Fractions have at most 15 significant digits.
pub(crate) fn number_text(number: f64) -> String {
    match number {
        0.0 => "0".to_owned(),
        f64::INFINITY => "Infinity".to_owned(),
        f64::NEG_INFINITY => "-Infinity".to_owned(),
        _ if number.abs() >= 1e21 => format!("{number:E}").replace('E', "E+"),
        _ if number.fract() == 0.0 => number.to_string(),
        _ => format!("{number:.14e}").parse().unwrap_or(number).to_string(),
    }
}
