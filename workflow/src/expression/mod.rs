//! GitHub's expression language: what stands between `${{` and `}}`.

mod evaluate;
mod functions;
mod lexer;
mod parser;
mod template;
mod value;

pub(crate) use self::value::number_text;
pub(crate) use self::{
    evaluate::Evaluator,
    parser::Expression,
    template::{Fault, Piece, Template, has_expression, parse_condition},
};
pub use self::{
    evaluate::{Room, Scope, Standing},
    value::{Text, Value},
};

/// The value of `source`. Only the contexts in `scope` are known names.
pub fn evaluate(source: &str, scope: &Scope) -> Result<Value, String> {
    let expression = Expression::parse(source)?;
    let functions = functions::RESTRICTED.iter().copied();
    expression.check_names(&scope.names().chain(functions).collect::<Vec<_>>())?;
    Evaluator::new(scope).evaluate(&expression)
}
