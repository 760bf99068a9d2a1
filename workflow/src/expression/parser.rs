//! Turns tokens into a tree.

use std::{iter::Peekable, vec::IntoIter};

use super::{
    Value,
    functions::{Function, RESTRICTED},
    lexer::{Kind, Token, tokens},
};
use crate::syntax::suggestion;

/// GitHub's own limits.
const MAX_CHARACTERS: usize = 21_000;
const MAX_DEPTH: usize = 50;
/// Parentheses add no depth to the tree, but they do to the parser's stack.
const MAX_NESTING: usize = 2 * MAX_DEPTH;

/// Operators of two operands, from the loosest.
const LEVELS: [&[&str]; 4] = [&["||"], &["&&"], &["==", "!="], &["<", "<=", ">", ">="]];
const CONTEXTS: &[&str] =
    &["github", "env", "vars", "job", "jobs", "steps", "runner", "secrets", "strategy", "matrix", "needs", "inputs"];

#[derive(Debug)]
pub(crate) struct Expression {
    pub(super) operation: Operation,
    pub(super) operands: Vec<Expression>,
    depth: usize,
}

#[derive(Debug)]
pub(super) enum Operation {
    Literal(Value),
    Context(String),
    /// Of a collection and a key.
    Index,
    /// `.*`
    Filter,
    Not,
    /// `&&` and `||` have any number of operands, and comparisons two.
    Binary(&'static str),
    Call(&'static Function),
}

impl Expression {
    pub(crate) fn parse(source: &str) -> Result<Self, String> {
        if source.chars().count() > MAX_CHARACTERS {
            return Err(format!("an expression has at most {MAX_CHARACTERS} characters"));
        }
        let mut parser = Parser { tokens: tokens(source)?.into_iter().peekable(), nesting: 0 };
        if parser.tokens.peek().is_none() {
            return Err("the expression is empty".to_owned());
        }
        let expression = parser.binary(0)?;
        parser.tokens.next().map_or(Ok(expression), |extra| Err(unexpected(Some(extra))))
    }

    /// `allowed` has the contexts, and those functions that are not available everywhere.
    pub(crate) fn check_names(&self, allowed: &[&str]) -> Result<(), String> {
        let Some(name) = self.names().into_iter().find(|name| !allowed.iter().any(|it| it.eq_ignore_ascii_case(name)))
        else {
            return Ok(());
        };
        let contexts: Vec<_> = allowed.iter().copied().filter(|name| !RESTRICTED.contains(name)).collect();
        Err(if RESTRICTED.contains(&name) {
            format!("`{name}()` is not available here")
        } else if CONTEXTS.iter().any(|context| context.eq_ignore_ascii_case(name)) && !contexts.is_empty() {
            format!("the context `{name}` is not available here, only {}", contexts.join(", "))
        } else {
            format!("unknown name `{name}`{}", suggestion(name, contexts.into_iter()))
        })
    }

    /// The contexts and restricted functions that it uses.
    pub(crate) fn names(&self) -> Vec<&str> {
        let own = match &self.operation {
            Operation::Context(name) => Some(name.as_str()),
            Operation::Call(function) => Some(function.name).filter(|name| RESTRICTED.contains(name)),
            _ => None,
        };
        own.into_iter().chain(self.operands.iter().flat_map(Self::names)).collect()
    }

    pub(crate) fn has_status_function(&self) -> bool {
        self.names().iter().any(|name| RESTRICTED.contains(name) && *name != "hashFiles")
    }

    /// For each use of `context`, the key that is looked up in it; `None` where it is used as a whole.
    pub(crate) fn keys_of(&self, context: &str) -> Vec<Option<&Self>> {
        let is_context =
            |it: &Self| matches!(&it.operation, Operation::Context(name) if name.eq_ignore_ascii_case(context));
        match (&self.operation, &self.operands[..]) {
            _ if is_context(self) => vec![None],
            (Operation::Index, [collection, key]) if is_context(collection) => {
                [vec![Some(key)], key.keys_of(context)].concat()
            }
            _ => self.operands.iter().flat_map(|operand| operand.keys_of(context)).collect(),
        }
    }

    pub(crate) fn as_literal_text(&self) -> Option<&str> {
        if let Operation::Literal(Value::String(text)) = &self.operation { Some(text) } else { None }
    }

    fn new(operation: Operation, operands: Vec<Self>) -> Result<Self, String> {
        let depth = 1 + operands.iter().map(|operand| operand.depth).max().unwrap_or(0);
        if depth > MAX_DEPTH { Err(too_deep()) } else { Ok(Self { operation, operands, depth }) }
    }

    fn literal(value: Value) -> Self {
        Self { operation: Operation::Literal(value), operands: Vec::new(), depth: 1 }
    }
}

struct Parser<'a> {
    tokens: Peekable<IntoIter<Token<'a>>>,
    nesting: usize,
}

impl Parser<'_> {
    /// Takes operators of the level `loosest` and tighter ones.
    fn binary(&mut self, loosest: usize) -> Result<Expression, String> {
        let mut left = self.unary()?;
        while let Some((level, operator)) = self.operator(loosest) {
            let mut operands = vec![left, self.binary(level + 1)?];
            // A chain of one logical operator is one node, however long.
            while matches!(operator, "&&" | "||") && self.take(operator) {
                operands.push(self.binary(level + 1)?);
            }
            left = Expression::new(Operation::Binary(operator), operands)?;
        }
        Ok(left)
    }

    fn operator(&mut self, loosest: usize) -> Option<(usize, &'static str)> {
        let mut all =
            (loosest..LEVELS.len()).flat_map(|level| LEVELS[level].iter().map(move |&operator| (level, operator)));
        all.find(|(_, operator)| self.take(operator))
    }

    fn unary(&mut self) -> Result<Expression, String> {
        self.nesting += 1;
        if self.nesting > MAX_NESTING {
            return Err(too_deep());
        }
        let expression =
            if self.take("!") { Expression::new(Operation::Not, vec![self.unary()?]) } else { self.postfix() };
        self.nesting -= 1;
        expression
    }

    fn postfix(&mut self) -> Result<Expression, String> {
        let is_group = self.take("(");
        let mut value = if is_group { self.binary(0)? } else { self.primary()? };
        if is_group {
            self.expect(")")?;
        } else if matches!(value.operation, Operation::Literal(_)) {
            return Ok(value);
        }
        loop {
            let key = if self.take(".") {
                match self.tokens.next() {
                    Some(Token { kind: Kind::Word, text }) => Some(Expression::literal(text.into())),
                    Some(Token { text: "*", .. }) => None,
                    other => return Err(unexpected(other)),
                }
            } else if self.take("[") {
                let key = if self.take("*") { None } else { Some(self.binary(0)?) };
                self.expect("]")?;
                key
            } else {
                return Ok(value);
            };
            value = match key {
                Some(key) => Expression::new(Operation::Index, vec![value, key])?,
                None => Expression::new(Operation::Filter, vec![value])?,
            };
        }
    }

    fn primary(&mut self) -> Result<Expression, String> {
        let literal = match self.tokens.next() {
            Some(Token { kind: Kind::Number(number), .. }) => Value::Number(number),
            Some(Token { kind: Kind::String(text), .. }) => text.as_str().into(),
            Some(Token { kind: Kind::Word, text }) => match text {
                "null" => Value::Null,
                "true" | "false" => Value::Boolean(text == "true"),
                "NaN" => Value::Number(f64::NAN),
                "Infinity" => Value::Number(f64::INFINITY),
                name if self.take("(") => return self.call(name),
                name => return Expression::new(Operation::Context(name.to_owned()), Vec::new()),
            },
            other => return Err(unexpected(other)),
        };
        Ok(Expression::literal(literal))
    }

    fn call(&mut self, name: &str) -> Result<Expression, String> {
        let function = Function::named(name)?;
        let mut arguments = Vec::new();
        while !self.take(")") {
            if !arguments.is_empty() {
                self.expect(",")?;
            }
            arguments.push(self.binary(0)?);
        }
        function.check_count(arguments.len())?;
        Expression::new(Operation::Call(function), arguments)
    }

    fn take(&mut self, symbol: &str) -> bool {
        self.tokens.next_if(|token| token.kind == Kind::Symbol && token.text == symbol).is_some()
    }

    fn expect(&mut self, symbol: &str) -> Result<(), String> {
        if self.take(symbol) { Ok(()) } else { Err(unexpected(self.tokens.next())) }
    }
}

fn unexpected(token: Option<Token<'_>>) -> String {
    token.map_or_else(|| "the expression ends too early".to_owned(), |token| format!("unexpected `{}`", token.text))
}

fn too_deep() -> String {
    format!("an expression is at most {MAX_DEPTH} levels deep")
}
