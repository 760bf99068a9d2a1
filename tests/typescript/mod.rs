//! Workflows in TypeScript.

mod needs_node;
