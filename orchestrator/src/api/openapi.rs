//! Joins what the handlers declare into one OpenAPI document, and adds what they all have in common.

use serde_json::{Map, Value as Json, json};
use towline_protocol::{Role, api::Problem};
use utoipa::OpenApi;

#[derive(OpenApi)]
#[openapi(components(schemas(Problem)))]
struct Common;

pub(super) fn document(groups: impl Iterator<Item = (Option<Role>, super::Routes)>, public_url: &str) -> Json {
    let (mut paths, mut schemas) = (json!({}), Map::new());
    for (role, routes) in groups.map(|(role, routes)| (role, routes.into_openapi())).chain([(None, Common::openapi())])
    {
        let routes = json!(routes);
        schemas.extend(routes["components"]["schemas"].as_object().cloned().unwrap_or_default());
        for (path, methods) in routes["paths"].as_object().into_iter().flatten() {
            let path = path.replace('*', "");
            for (method, operation) in methods.as_object().into_iter().flatten() {
                paths[&path][method] = complete(operation.clone(), method, &path, role);
            }
        }
    }
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Towline", "version": env!("CARGO_PKG_VERSION")},
        "servers": [{"url": public_url}],
        "paths": paths,
        "components": {"schemas": schemas, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    })
}

fn complete(mut operation: Json, method: &str, path: &str, role: Option<Role>) -> Json {
    let parts: Vec<_> = path.trim_start_matches("/api/v1").split('/').skip(1).collect();
    let names = parts.iter().filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let in_path = names.map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}));
    operation["parameters"] = in_path.chain(operation["parameters"].as_array().cloned().unwrap_or_default()).collect();
    operation["operationId"] = format!("{method}_{}", parts.join("_").replace(['{', '}'], "").replace('-', "_")).into();
    operation["tags"] = json!([parts.first()]);
    operation["security"] = role.map(|role| json!({"token": [role]})).into_iter().collect();
    for (status, response) in operation["responses"].as_object_mut().into_iter().flatten() {
        let reason = status.parse().ok().and_then(|it: axum::http::StatusCode| it.canonical_reason());
        response["description"] = reason.unwrap_or_default().into();
    }
    operation["responses"]["default"] = json!({
        "description": "What is wrong, after RFC 9457",
        "content": {"application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}}},
    });
    operation
}
