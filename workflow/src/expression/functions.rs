//! The functions of the expression language.

use std::{io, ops::RangeInclusive};

use super::{Evaluator, Expression, Value, evaluate::Builder, value::folded};
use crate::syntax::suggestion;

/// Available only where the syntax says so.
pub(super) const RESTRICTED: &[&str] = &["always", "cancelled", "failure", "success", "hashFiles"];
const MANY: usize = 255;

type Outcome = Result<Value, String>;

#[derive(Debug)]
pub(super) struct Function {
    pub(super) name: &'static str,
    arguments: RangeInclusive<usize>,
    body: Body,
}

#[derive(Debug)]
enum Body {
    Eager(fn(&Evaluator<'_>, &[Value]) -> Outcome),
    /// Evaluates only the arguments that it needs.
    Lazy(fn(&Evaluator<'_>, &[Expression]) -> Outcome),
}

const fn eager(
    name: &'static str,
    arguments: RangeInclusive<usize>,
    body: fn(&Evaluator<'_>, &[Value]) -> Outcome,
) -> Function {
    Function { name, arguments, body: Body::Eager(body) }
}

static FUNCTIONS: [Function; 13] = [
    eager("contains", 2..=2, contains),
    eager("startsWith", 2..=2, |evaluator, arguments| {
        test_text(evaluator, arguments, |text, part| text.starts_with(part))
    }),
    eager("endsWith", 2..=2, |evaluator, arguments| test_text(evaluator, arguments, |text, part| text.ends_with(part))),
    eager("join", 1..=2, join),
    eager("toJSON", 1..=1, to_json),
    eager("fromJSON", 1..=1, from_json),
    eager("hashFiles", 1..=MANY, hash_files),
    eager("always", 0..=0, |_, _| Ok(Value::Boolean(true))),
    eager("cancelled", 0..=0, |evaluator, _| Ok(Value::Boolean(evaluator.scope.standing.cancelled))),
    eager("success", 0..=MANY, success),
    eager("failure", 0..=MANY, failure),
    Function { name: "format", arguments: 1..=MANY, body: Body::Lazy(format) },
    Function { name: "case", arguments: 3..=MANY, body: Body::Lazy(case) },
];

impl Function {
    pub(super) fn named(name: &str) -> Result<&'static Self, String> {
        FUNCTIONS.iter().find(|function| function.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
            format!("unknown function `{name}`{}", suggestion(name, FUNCTIONS.iter().map(|function| function.name)))
        })
    }

    pub(super) fn check_count(&self, count: usize) -> Result<(), String> {
        let (name, least, most) = (self.name, self.arguments.start(), self.arguments.end());
        if !self.arguments.contains(&count) {
            let expected = if least == most { least.to_string() } else { format!("{least} to {most}") };
            Err(format!("`{name}` takes {expected} arguments, not {count}"))
        } else if name == "case" && count.is_multiple_of(2) {
            Err("`case` takes pairs of a condition and a value, and then a default".to_owned())
        } else {
            Ok(())
        }
    }

    /// The parser has checked how many `arguments` there are.
    pub(super) fn call(&self, evaluator: &Evaluator<'_>, arguments: &[Expression]) -> Outcome {
        match self.body {
            Body::Lazy(body) => body(evaluator, arguments),
            Body::Eager(body) => body(
                evaluator,
                &arguments.iter().map(|argument| evaluator.evaluate(argument)).collect::<Result<Vec<_>, _>>()?,
            ),
        }
    }
}

fn contains(evaluator: &Evaluator<'_>, arguments: &[Value]) -> Outcome {
    let Value::Array(items) = &arguments[0] else {
        return test_text(evaluator, arguments, |text, part| text.contains(part));
    };
    evaluator.spend(items.len())?;
    Ok(Value::Boolean(items.iter().any(|item| item.equals(&arguments[1]))))
}

fn test_text(evaluator: &Evaluator<'_>, arguments: &[Value], test: fn(&str, &str) -> bool) -> Outcome {
    let upper =
        |value: &Value| evaluator.spend(value.to_text().len()).map(|()| folded(&value.to_text()).collect::<String>());
    Ok(Value::Boolean(
        arguments.iter().all(Value::is_primitive) && test(&upper(&arguments[0])?, &upper(&arguments[1])?),
    ))
}

fn join(evaluator: &Evaluator<'_>, arguments: &[Value]) -> Outcome {
    let items = match &arguments[0] {
        Value::Array(items) => items,
        Value::Object(_) => return Ok("".into()),
        primitive => return Ok(Value::String(primitive.to_text())),
    };
    let separator = arguments.get(1).filter(|separator| separator.is_primitive()).unwrap_or(&",".into()).to_text();
    let mut joined = evaluator.builder();
    for (position, item) in items.iter().enumerate() {
        if position > 0 {
            joined.push(&separator)?;
        }
        joined.push(&item.to_text())?;
    }
    Ok(Value::String(joined.finish(false)))
}

fn format(evaluator: &Evaluator<'_>, arguments: &[Expression]) -> Outcome {
    let pattern = evaluator.evaluate(&arguments[0])?.to_text();
    let invalid = || format!("`{}` is not a format; a brace that stands for itself is written twice", &*pattern);
    let mut values = vec![None; arguments.len() - 1];
    let (mut formatted, mut rest) = (evaluator.builder(), &*pattern);
    while let Some(brace) = rest.find(['{', '}']) {
        formatted.push_str(&rest[..brace])?;
        rest = &rest[brace..];
        if rest.starts_with("{{") || rest.starts_with("}}") {
            formatted.push_str(&rest[..1])?;
            rest = &rest[2..];
            continue;
        }
        let (digits, after) = rest.strip_prefix('{').and_then(|inside| inside.split_once('}')).ok_or_else(invalid)?;
        let position: usize = digits.parse().ok().filter(|_| !digits.starts_with('+')).ok_or_else(invalid)?;
        let known =
            values.get_mut(position).ok_or_else(|| format!("`{}` has no argument for {{{position}}}", &*pattern))?;
        let value = match known {
            Some(value) => value,
            None => known.insert(evaluator.evaluate(&arguments[position + 1])?.to_text()),
        };
        formatted.push(value)?;
        rest = after;
    }
    formatted.push_str(rest)?;
    Ok(Value::String(formatted.finish(pattern.is_from_outsider())))
}

fn case(evaluator: &Evaluator<'_>, arguments: &[Expression]) -> Outcome {
    let (pairs, default) = arguments.as_chunks();
    for [condition, value] in pairs {
        match evaluator.evaluate(condition)? {
            Value::Boolean(true) => return evaluator.evaluate(value),
            Value::Boolean(false) => {}
            _ => return Err("a condition of `case` must be true or false".to_owned()),
        }
    }
    evaluator.evaluate(&default[0])
}

fn to_json(evaluator: &Evaluator<'_>, arguments: &[Value]) -> Outcome {
    struct Bounded<'a>(Builder<'a>);

    impl io::Write for Bounded<'_> {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            // serde_json writes whole characters.
            self.0.push_str(&String::from_utf8_lossy(bytes)).map(|()| bytes.len()).map_err(io::Error::other)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    let mut json = Bounded(evaluator.builder());
    serde_json::to_writer_pretty(&mut json, &arguments[0]).map_err(|error| error.to_string())?;
    Ok(Value::String(json.0.finish(arguments[0].is_from_outsider())))
}

fn from_json(evaluator: &Evaluator<'_>, arguments: &[Value]) -> Outcome {
    let text = arguments[0].to_text();
    evaluator.spend(text.len())?;
    let json = serde_json::from_str(&text).map_err(|error| format!("`fromJSON` was given no JSON: {error}"))?;
    Ok(Value::from_json(&json, &|_| text.is_from_outsider()))
}

fn hash_files(evaluator: &Evaluator<'_>, arguments: &[Value]) -> Outcome {
    let hash_files = evaluator.scope.hash_files.as_ref().ok_or("`hashFiles()` is not available here")?;
    let patterns: Vec<_> = arguments.iter().map(Value::to_text).collect();
    Ok(hash_files(&patterns.iter().map(|pattern| &**pattern).collect::<Vec<_>>())?.as_str().into())
}

/// In a job's `if`, both can be asked about named jobs.
fn success(evaluator: &Evaluator<'_>, jobs: &[Value]) -> Outcome {
    let standing = evaluator.scope.standing;
    let all_succeeded = !standing.cancelled && jobs.iter().all(|job| has_result(evaluator, job, "success"));
    Ok(Value::Boolean(if jobs.is_empty() { standing.success } else { all_succeeded }))
}

fn failure(evaluator: &Evaluator<'_>, jobs: &[Value]) -> Outcome {
    let any_failed = jobs.iter().any(|job| has_result(evaluator, job, "failure"));
    Ok(Value::Boolean(if jobs.is_empty() { evaluator.scope.standing.failure } else { any_failed }))
}

fn has_result(evaluator: &Evaluator<'_>, job: &Value, result: &str) -> bool {
    let needs = evaluator.scope.context("needs");
    needs.get(&job.to_text()).and_then(|job| job.get("result")).is_some_and(|found| found.equals(&result.into()))
}
