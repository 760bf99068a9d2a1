//! The syntax as a JSON Schema, for editors. It cannot say all that the checker knows.

use serde_json::{Map, Value as Json, json};

use super::{
    shape::{Fields, Shape},
    workflow::WORKFLOW,
};

pub fn json_schema() -> Json {
    let mut definitions = Map::new();
    definitions.insert("expression".to_owned(), json!({"type": "string", "pattern": r"\$\{\{"}));
    definitions.insert("text".to_owned(), json!({"type": ["string", "number", "boolean", "null"]}));
    definitions.insert("some-text".to_owned(), json!({"type": ["string", "number", "boolean"], "minLength": 1}));
    let workflow = schema(&WORKFLOW, false, &mut definitions);
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "A Towline workflow",
        "allOf": [workflow],
        "definitions": definitions,
    })
}

fn schema(shape: &Shape, takes_expression: bool, definitions: &mut Map<String, Json>) -> Json {
    let mut inner = |shape| schema(shape, takes_expression, definitions);
    let plain = match shape {
        Shape::With(_, shape) => return schema(shape, true, definitions),
        Shape::Checked(shape, _) | Shape::Unsupported(shape) => return inner(shape),
        Shape::Either(shapes) => return json!({"anyOf": shapes.iter().map(inner).collect::<Vec<_>>()}),
        Shape::OneOrMany(item) => return json!({"anyOf": [inner(item), {"type": "array", "items": inner(item)}]}),
        Shape::Any => return json!({}),
        Shape::Text | Shape::Condition => return json!({"$ref": "#/definitions/text"}),
        Shape::NonEmpty => return json!({"$ref": "#/definitions/some-text"}),
        Shape::Null => json!({"type": "null"}),
        Shape::Boolean => json!({"type": "boolean"}),
        Shape::Number => json!({"type": "number"}),
        Shape::Word(words) | Shape::KnownWord(words) => json!({"enum": words}),
        Shape::List(item) => json!({"type": "array", "items": inner(item)}),
        Shape::Map(value) | Shape::Variables(value) => json!({"type": "object", "additionalProperties": inner(value)}),
        Shape::Mapping(variants) => {
            let written = variants.iter().filter(|fields| !fields.is_compiled);
            let variants: Vec<_> = written.map(|fields| define(fields, takes_expression, definitions)).collect();
            <[_; 1]>::try_from(variants).map_or_else(|variants| json!({"anyOf": variants}), |[only]| only)
        }
    };
    if takes_expression { json!({"anyOf": [plain, {"$ref": "#/definitions/expression"}]}) } else { plain }
}

/// Returns a reference to the definition.
fn define(fields: &Fields, takes_expression: bool, definitions: &mut Map<String, Json>) -> Json {
    let words = fields.what.replace(['`', '\''], "").replace([' ', '.'], "-");
    let name = if takes_expression { format!("{words}-with-expressions") } else { words };
    if !definitions.contains_key(&name) {
        let properties: Map<_, _> = fields
            .all()
            .map(|field| (field.key.to_owned(), schema(&field.shape, takes_expression, definitions)))
            .collect();
        let required: Vec<_> = fields.all().filter(|field| field.required).map(|field| field.key).collect();
        let rest = fields.rest.map_or(Json::Bool(false), |rest| schema(rest, takes_expression, definitions));
        let definition =
            json!({"type": "object", "properties": properties, "required": required, "additionalProperties": rest});
        definitions.insert(name.clone(), definition);
    }
    json!({"$ref": format!("#/definitions/{name}")})
}
