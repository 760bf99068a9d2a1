//! The combinations of a `strategy.matrix`.

use super::settings::shown;
use crate::expression::{Text, Value};

/// GitHub's own limit.
const MAX_COMBINATIONS: usize = 256;
/// Before `exclude` has had its say.
const MAX_PRODUCT: usize = 16 * MAX_COMBINATIONS;
/// Each combination is stored and dispatched.
const MAX_COMBINATION_BYTES: usize = 64 * 1024;
/// It is read again from within other JSON, so it must stay well below the parser's own depth.
const MAX_DEPTH: usize = 64;

pub(crate) struct Combination {
    pub(super) values: Value,
    /// What tells it from the others, in its job's name.
    pub(super) title: String,
}

pub(crate) fn combinations(matrix: &Value) -> Result<Vec<Combination>, String> {
    if !matches!(matrix, Value::Object(_)) {
        return Err(format!("`matrix` must be a mapping, but is `{}`", shown(matrix)));
    }
    let is_axis = |name: &Text| !["include", "exclude"].contains(&&**name);
    let axes = Value::Object(matrix.entries().iter().filter(|(name, _)| is_axis(name)).cloned().collect());
    let mut product = product(&axes)?;

    for excluded in adjustments(matrix, "exclude")? {
        if let Some((name, _)) = excluded.entries().iter().find(|(name, _)| axes.get(name).is_none()) {
            return Err(format!("`exclude` names `{}`, which is not in the matrix", &**name));
        }
        product.retain(|combination| !matches(combination, excluded));
    }

    let mut combinations: Vec<_> = product.into_iter().map(Combination::new).collect();
    let originals = combinations.len();
    for included in adjustments(matrix, "include")? {
        // It joins each original combination of which it changes no original value, or else stands alone.
        let (on_axes, extras): (Vec<_>, Vec<_>) =
            included.entries().iter().partition(|(name, _)| axes.get(name).is_some());
        let pattern = Value::Object(on_axes.into_iter().cloned().collect());
        let mut has_joined = false;
        for combination in
            combinations[..originals].iter_mut().filter(|combination| matches(&combination.values, &pattern))
        {
            combination.values = combination.values.with(extras.iter().map(|(name, value)| (&**name, value.clone())));
            has_joined = true;
        }
        combinations.extend((!has_joined).then(|| Combination::new(included.clone())));
    }

    if !(1..=MAX_COMBINATIONS).contains(&combinations.len()) {
        return Err(format!("the matrix has {} combinations; it needs 1 to {MAX_COMBINATIONS}", combinations.len()));
    }
    if combinations.iter().any(|combination| room_after(&combination.values, MAX_COMBINATION_BYTES).is_none()) {
        return Err(format!("a combination of the matrix is larger than {MAX_COMBINATION_BYTES} bytes"));
    }
    if combinations.iter().any(|combination| depth(&combination.values) > MAX_DEPTH) {
        return Err(format!("a combination of the matrix is nested more than {MAX_DEPTH} levels deep"));
    }
    Ok(combinations)
}

pub(crate) fn max_parallel(value: &Value) -> Result<Option<usize>, String> {
    match value.to_number() {
        _ if value.to_text().is_empty() => Ok(None),
        number if number >= 1.0 && number.fract() == 0.0 => Ok(Some(number as usize)),
        _ => Err(format!("`max-parallel` is a whole number from 1, not `{}`", shown(value))),
    }
}

impl Combination {
    fn new(values: Value) -> Self {
        let words: Vec<_> = leaves(&values).take(MAX_COMBINATIONS).map(shown).filter(|word| !word.is_empty()).collect();
        Self { title: words.join(", "), values }
    }
}

/// The first axis changes the slowest.
fn product(axes: &Value) -> Result<Vec<Value>, String> {
    const MAX_AXES: usize = 64;
    if axes.entries().len() > MAX_AXES {
        return Err(format!("a matrix has at most {MAX_AXES} keys"));
    }
    let mut product = if axes.entries().is_empty() { Vec::new() } else { vec![Value::object([])] };
    for (name, values) in axes.entries() {
        let values = match values {
            Value::Array(values) if !values.is_empty() => values,
            _ => return Err(format!("`{}` in the matrix must be a list with at least one value", &**name)),
        };
        if product.len().saturating_mul(values.len()) > MAX_PRODUCT {
            return Err(format!(
                "the matrix has more than {MAX_PRODUCT} combinations; at most {MAX_COMBINATIONS} may remain"
            ));
        }
        product = product
            .iter()
            .flat_map(|so_far| values.iter().map(|value| so_far.with([(&**name, value.clone())])))
            .collect();
    }
    Ok(product)
}

fn adjustments<'a>(matrix: &'a Value, key: &str) -> Result<&'a [Value], String> {
    match matrix.get(key) {
        None | Some(Value::Null) => Ok(&[]),
        Some(Value::Array(items)) if items.len() > MAX_PRODUCT / 4 => {
            Err(format!("`{key}` has more than {} items", MAX_PRODUCT / 4))
        }
        Some(Value::Array(items)) if items.iter().all(|item| matches!(item, Value::Object(_))) => Ok(items),
        Some(_) => Err(format!("`{key}` must be a list of mappings")),
    }
}

/// A mapping in `pattern` may leave keys out.
fn matches(value: &Value, pattern: &Value) -> bool {
    match (value, pattern) {
        (Value::Object(_), Value::Object(wanted)) => {
            wanted.iter().all(|(key, part)| value.get(key).is_some_and(|own| matches(own, part)))
        }
        (Value::Array(own), Value::Array(wanted)) => {
            own.len() == wanted.len() && own.iter().zip(wanted.iter()).all(|(own, part)| matches(own, part))
        }
        _ => value.equals(pattern),
    }
}

fn leaves(value: &Value) -> Box<dyn Iterator<Item = &Value> + '_> {
    match value {
        Value::Array(items) => Box::new(items.iter().flat_map(leaves)),
        Value::Object(entries) => Box::new(entries.iter().flat_map(|(_, value)| leaves(value))),
        leaf => Box::new(std::iter::once(leaf)),
    }
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(entries) => 1 + entries.iter().map(|(_, value)| depth(value)).max().unwrap_or(0),
        _ => 0,
    }
}

/// What is left of `room` once `value` is written as JSON, roughly. It stops counting where nothing is.
fn room_after(value: &Value, room: usize) -> Option<usize> {
    let room = room.checked_sub(2)?;
    match value {
        Value::Array(items) => items.iter().try_fold(room, |room, item| room_after(item, room)),
        Value::Object(entries) => {
            entries.iter().try_fold(room, |room, (key, value)| room_after(value, room.checked_sub(key.len())?))
        }
        leaf => room.checked_sub(leaf.to_text().len()),
    }
}
