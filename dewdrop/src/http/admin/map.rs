//! The map of how the application's parts connect, as JSON and as a Mermaid flowchart.

use std::sync::Arc;

use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use super::guard::AdminOf;
use crate::__private::edge::{Edge, MapNode};
use crate::http::shared::Shared;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/map", get(async |AdminOf(caller)| Json(as_json(&caller.edge))))
        .route("/map.mmd", get(async |AdminOf(caller)| as_mermaid(&caller.edge)))
}

/// The map's vertices, and the links between them by index.
fn graph(edge: &Edge) -> (Vec<&MapNode>, Vec<(usize, usize)>) {
    let nodes: Vec<_> = edge.map().keys().collect();
    let targets = edge
        .map()
        .values()
        .enumerate()
        .flat_map(|(from, all)| all.iter().map(move |to| (from, to)));
    let links =
        targets.filter_map(|(from, to)| Some((from, nodes.binary_search(&to).ok()?))).collect();
    (nodes, links)
}

fn as_json(edge: &Edge) -> Value {
    let (nodes, links) = graph(edge);
    let nodes: Value =
        nodes.iter().map(|(kind, name)| json!({ "kind": kind, "name": name })).collect();
    json!({ "nodes": nodes, "links": links, "outcomes": edge.outcomes() })
}

fn as_mermaid(edge: &Edge) -> String {
    let (nodes, links) = graph(edge);
    let escape = |c: char| {
        if c.is_alphanumeric() || " -_.".contains(c) {
            c.to_string()
        } else {
            format!("#{};", u32::from(c))
        }
    };
    let nodes = nodes.iter().enumerate().map(|(index, (kind, name))| {
        format!("  n{index}[\"{kind}: {}\"]\n", name.chars().map(escape).collect::<String>())
    });
    let links = links.iter().map(|(from, to)| format!("  n{from} --> n{to}\n"));
    ["flowchart LR\n".to_owned()].into_iter().chain(nodes).chain(links).collect()
}
