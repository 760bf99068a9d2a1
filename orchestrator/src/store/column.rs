//! Converts Towline's types to and from the three that both databases share: text, integer and bytes.

use serde::{Serialize, de::DeserializeOwned};
use towline_protocol::{
    AgentId, AgentStatus, ArchiveId, AttemptId, DeliveryId, DeliverySource, DeliveryStatus, EventKind, ExitReason,
    Forge, JobId, RepoId, Role, RunId, Status, SubscriptionId, Timestamp, TokenId, Transport, Trigger,
};

use super::{
    Error, Result,
    driver::{Row, Value},
};

/// A statement and its arguments, `$1` first. The text is fixed, so no input can become SQL.
macro_rules! sql {
    ($text:expr $(, $argument:expr)* $(,)?) => {
        $crate::store::driver::Query::fixed($text)$(.bind($crate::store::column::ToColumn::to_column(&$argument)))*
    };
}
pub(super) use sql;

pub(super) trait ToColumn {
    type Stored;
    fn to_column(&self) -> Self::Stored;
}

pub(super) trait FromColumn: Sized {
    fn from_column(stored: &Value) -> std::result::Result<Self, String>;
}

pub(super) trait Fields {
    fn field<T: FromColumn>(&self, name: &'static str) -> Result<T>;

    fn json<T: DeserializeOwned>(&self, name: &'static str) -> Result<T> {
        let text = self.field::<Option<String>>(name)?;
        serde_json::from_str(text.as_deref().unwrap_or("null"))
            .map_err(|error| Error::Damaged { what: name, cause: error.to_string() })
    }
}

pub(super) fn json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|error| Error::Database(error.into()))
}

/// From rows with a `key` and a `due_at`.
pub(super) fn agenda<T: FromColumn>(rows: &[Row]) -> Result<Vec<(T, Timestamp)>> {
    rows.iter().map(|row| Ok((row.field("key")?, row.field("due_at")?))).collect()
}

/// From rows with an `id`.
pub(super) fn ids<T: FromColumn>(rows: Vec<Row>) -> Result<Vec<T>> {
    rows.iter().map(|row| row.field("id")).collect()
}

impl Fields for Row {
    fn field<T: FromColumn>(&self, name: &'static str) -> Result<T> {
        T::from_column(self.value(name).ok_or_else(|| Error::missing(name))?)
            .map_err(|cause| Error::Damaged { what: name, cause })
    }
}

macro_rules! columns {
    ($stored:ty, |$value:ident| $to:expr, |$column:ident| $from:expr, for $($kind:ty),*) => {$(
        impl ToColumn for $kind {
            type Stored = $stored;
            fn to_column(&self) -> $stored {
                let $value = self;
                $to
            }
        }

        impl FromColumn for $kind {
            fn from_column(stored: &Value) -> std::result::Result<Self, String> {
                let $column = <$stored>::try_from(stored)?;
                $from
            }
        }
    )*};
}

columns!(
    String, |value| value.to_string(), |text| text.parse::<Self>().map_err(|error| error.to_string()),
    for RunId, JobId, ArchiveId, AttemptId, AgentId, TokenId, RepoId, DeliveryId, SubscriptionId,
        Status, ExitReason, Trigger, Role, AgentStatus, Forge, DeliverySource, DeliveryStatus, EventKind, Transport
);
columns!(
    i64, |value| i64::try_from(*value).unwrap_or(i64::MAX),
    |number| Self::try_from(number).map_err(|error| error.to_string()),
    for u64, usize
);
columns!(i64, |value| i64::from(*value), |number| Self::try_from(number).map_err(|error| error.to_string()), for u32);
columns!(i64, |flag| i64::from(*flag), |number| Ok(number != 0), for bool);
columns!(i64, |time| time.millis(), |millis| Ok(Self::from_millis(millis)), for Timestamp);
columns!(
    i64, |span| i64::try_from(span.as_millis()).unwrap_or(i64::MAX),
    |millis| Ok(Self::from_millis(millis.unsigned_abs())), for std::time::Duration
);
columns!(String, |text| text.clone(), |text| Ok(text), for String);
columns!(Vec<u8>, |bytes| bytes.clone(), |bytes| Ok(bytes), for Vec<u8>);

impl ToColumn for str {
    type Stored = String;
    fn to_column(&self) -> String {
        self.to_owned()
    }
}

impl<T: ToColumn + ?Sized> ToColumn for &T {
    type Stored = T::Stored;
    fn to_column(&self) -> T::Stored {
        T::to_column(self)
    }
}

impl<T: ToColumn> ToColumn for Option<T> {
    type Stored = Option<T::Stored>;
    fn to_column(&self) -> Self::Stored {
        self.as_ref().map(T::to_column)
    }
}

impl<T: FromColumn> FromColumn for Option<T> {
    fn from_column(stored: &Value) -> std::result::Result<Self, String> {
        (!stored.is_null()).then(|| T::from_column(stored)).transpose()
    }
}
