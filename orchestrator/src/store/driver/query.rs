//! A statement with its arguments, and the rows that it gives.

use std::{borrow::Cow, sync::Arc};

use crate::store::{Error, Result};

pub(in crate::store) struct Query {
    pub(super) text: Cow<'static, str>,
    /// `$1` first.
    pub(super) arguments: Vec<Value>,
}

/// The three types that both databases share. A NULL has one too, since PostgreSQL asks for it.
#[derive(Clone)]
pub(in crate::store) enum Value {
    Number(Option<i64>),
    Text(Option<String>),
    Bytes(Option<Vec<u8>>),
}

pub(in crate::store) struct Row {
    pub(super) names: Arc<[String]>,
    pub(super) values: Vec<Value>,
}

#[derive(Default)]
pub(in crate::store) struct Outcome {
    pub(super) rows: Vec<Row>,
    pub(super) changed: u64,
}

/// What a statement can be run on.
pub(in crate::store) trait Executor: Send {
    fn run(self, query: Query, is_write: bool) -> impl Future<Output = Result<Outcome>> + Send;
}

impl Query {
    /// No input may be a part of `text`.
    pub(in crate::store) fn assembled(text: impl Into<Cow<'static, str>>) -> Self {
        Self { text: text.into(), arguments: Vec::new() }
    }

    pub(in crate::store) fn fixed(text: &'static str) -> Self {
        Self::assembled(text)
    }

    pub(in crate::store) fn bind(mut self, argument: impl Into<Value>) -> Self {
        self.arguments.push(argument.into());
        self
    }

    /// Returns how many rows it has changed.
    pub(in crate::store) async fn execute(self, db: impl Executor) -> Result<u64> {
        Ok(db.run(self, true).await?.changed)
    }

    pub(in crate::store) async fn fetch_all(self, db: impl Executor) -> Result<Vec<Row>> {
        Ok(db.run(self, false).await?.rows)
    }

    pub(in crate::store) async fn fetch_optional(self, db: impl Executor) -> Result<Option<Row>> {
        Ok(db.run(self, false).await?.rows.into_iter().next())
    }

    pub(in crate::store) async fn fetch_one(self, db: impl Executor) -> Result<Row> {
        db.run(self, false).await?.rows.into_iter().next().ok_or_else(|| Error::missing("row"))
    }
}

impl Row {
    pub(in crate::store) fn value(&self, name: &str) -> Option<&Value> {
        self.values.get(self.names.iter().position(|other| other == name)?)
    }
}

impl Value {
    pub(in crate::store) fn is_null(&self) -> bool {
        matches!(self, Self::Number(None) | Self::Text(None) | Self::Bytes(None))
    }
}

macro_rules! values {
    ($($variant:ident($kind:ty)),*) => {$(
        impl From<$kind> for Value {
            fn from(value: $kind) -> Self {
                Self::$variant(Some(value))
            }
        }

        impl From<Option<$kind>> for Value {
            fn from(value: Option<$kind>) -> Self {
                Self::$variant(value)
            }
        }

        impl TryFrom<&Value> for $kind {
            type Error = &'static str;

            fn try_from(value: &Value) -> std::result::Result<Self, Self::Error> {
                match value {
                    Value::$variant(Some(value)) => Ok(value.clone()),
                    _ if value.is_null() => Err("it is NULL"),
                    _ => Err("it is of another type"),
                }
            }
        }
    )*};
}
values!(Number(i64), Text(String), Bytes(Vec<u8>));
