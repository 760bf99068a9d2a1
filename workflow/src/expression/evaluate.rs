//! Gives an expression its value.

use std::{
    cmp::Ordering,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use super::{Expression, Text, Value, parser::Operation};
use crate::script::{OPENS_COMMAND, is_one_word};

/// How much text one template may make or search. Nested calls of `format` could otherwise make any amount.
const MAX_MADE_BYTES: usize = 16 * 1024 * 1024;

type HashFiles = dyn Fn(&[&str]) -> Result<String, String> + Send + Sync;

/// All that an expression can see.
#[derive(Clone, Default)]
pub struct Scope {
    contexts: Value,
    pub standing: Standing,
    pub hash_files: Option<Arc<HashFiles>>,
    room: Option<Room>,
}

/// Counts the text that has been made or searched.
#[derive(Clone, Default)]
pub struct Room(Arc<AtomicUsize>);

/// What the status functions answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Standing {
    pub success: bool,
    pub failure: bool,
    pub cancelled: bool,
}

impl Default for Standing {
    fn default() -> Self {
        Self { success: true, failure: false, cancelled: false }
    }
}

impl Scope {
    pub fn set(&mut self, name: &str, context: Value) {
        self.contexts = self.contexts.with([(name, context)]);
    }

    /// All that is evaluated in this scope and its clones then has one limit together, instead of one each.
    pub fn share_room_with(&mut self, room: &Room) {
        self.room = Some(room.clone());
    }

    /// Null where there is no such context.
    pub fn context(&self, name: &str) -> Value {
        self.contexts.get(name).cloned().unwrap_or_default()
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.contexts.entries().iter().map(|(name, _)| &**name)
    }
}

pub(crate) struct Evaluator<'a> {
    pub(super) scope: &'a Scope,
    room: Room,
}

/// A string that is being made, within its evaluator's room.
pub(crate) struct Builder<'a> {
    room: &'a Room,
    text: String,
    from_outsider: bool,
}

impl<'a> Evaluator<'a> {
    pub(crate) fn new(scope: &'a Scope) -> Self {
        Self { scope, room: scope.room.clone().unwrap_or_default() }
    }

    pub(crate) fn spend(&self, bytes: usize) -> Result<(), String> {
        self.room.take(bytes)
    }

    pub(crate) fn builder(&self) -> Builder<'_> {
        Builder { room: &self.room, text: String::new(), from_outsider: false }
    }

    pub(crate) fn evaluate(&self, expression: &Expression) -> Result<Value, String> {
        let operands = &expression.operands[..];
        Ok(match (&expression.operation, operands) {
            (Operation::Literal(value), _) => value.clone(),
            (Operation::Context(name), _) => self.scope.context(name),
            (Operation::Call(function), arguments) => function.call(self, arguments)?,
            (Operation::Not, [operand]) => Value::Boolean(!self.evaluate(operand)?.is_truthy()),
            (Operation::Binary(operator @ ("&&" | "||")), _) => self.first_that_decides(operands, *operator == "||")?,
            (Operation::Binary(operator), [left, right]) => {
                let (left, right) = (self.evaluate(left)?, self.evaluate(right)?);
                self.spend(left.to_text().len().min(right.to_text().len()))?;
                Value::Boolean(holds(operator, left.compare(&right)))
            }
            (Operation::Filter, [collection]) => {
                let results: Arc<[_]> = self.members(collection)?.iter().flat_map(children).cloned().collect();
                self.spend(results.len())?;
                Value::Array(results)
            }
            (Operation::Index, [collection, key]) => {
                let (members, key) = (self.members(collection)?, self.evaluate(key)?);
                let mut found = members.iter().filter_map(|member| index(member, &key)).cloned();
                if is_filtered(collection) { Value::Array(found.collect()) } else { found.next().unwrap_or_default() }
            }
            _ => return Err("an operator lacks an operand".to_owned()),
        })
    }

    fn first_that_decides(&self, operands: &[Expression], decisive: bool) -> Result<Value, String> {
        let mut value = Value::Null;
        for operand in operands {
            value = self.evaluate(operand)?;
            if value.is_truthy() == decisive {
                break;
            }
        }
        Ok(value)
    }

    /// What an index or a filter applies to: after a filter each of its results, and else the value itself.
    fn members(&self, collection: &Expression) -> Result<Arc<[Value]>, String> {
        Ok(match self.evaluate(collection)? {
            Value::Array(results) if is_filtered(collection) => results,
            value => [value].into(),
        })
    }
}

impl Room {
    fn take(&self, bytes: usize) -> Result<(), String> {
        let is_left = self.0.fetch_add(bytes, Relaxed) + bytes <= MAX_MADE_BYTES;
        is_left
            .then_some(())
            .ok_or_else(|| format!("expressions here have gone through more than {MAX_MADE_BYTES} bytes of text"))
    }
}

impl Builder<'_> {
    pub(crate) fn push_str(&mut self, text: &str) -> Result<(), String> {
        self.room.take(text.len())?;
        self.text.push_str(text);
        Ok(())
    }

    /// One harmless word of an outsider's leaves the author's text the author's, unless it could be a command.
    pub(crate) fn push(&mut self, text: &Text) -> Result<(), String> {
        let is_argument = self
            .text
            .trim_end_matches([' ', '\t'])
            .chars()
            .next_back()
            .is_some_and(|last| !OPENS_COMMAND.contains(last));
        self.from_outsider |= text.is_from_outsider() && !(is_argument && is_one_word(text));
        self.push_str(text)
    }

    pub(crate) fn finish(self, from_outsider: bool) -> Text {
        Text::new(&self.text, self.from_outsider || from_outsider)
    }
}

fn holds(operator: &str, order: Option<Ordering>) -> bool {
    match operator {
        "==" => order.is_some_and(Ordering::is_eq),
        "!=" => !order.is_some_and(Ordering::is_eq),
        "<" => order.is_some_and(Ordering::is_lt),
        "<=" => order.is_some_and(Ordering::is_le),
        ">" => order.is_some_and(Ordering::is_gt),
        _ => order.is_some_and(Ordering::is_ge),
    }
}

fn is_filtered(expression: &Expression) -> bool {
    match expression.operation {
        Operation::Filter => true,
        Operation::Index => expression.operands.first().is_some_and(is_filtered),
        _ => false,
    }
}

fn children(value: &Value) -> Vec<&Value> {
    match value {
        Value::Array(items) => items.iter().collect(),
        other => other.entries().iter().map(|(_, child)| child).collect(),
    }
}

fn index<'a>(collection: &'a Value, key: &Value) -> Option<&'a Value> {
    match collection {
        Value::Array(items) => {
            Some(key.to_number()).filter(|&position| position >= 0.0).and_then(|position| items.get(position as usize))
        }
        _ if key.is_primitive() => collection.get(&key.to_text()),
        _ => None,
    }
}
