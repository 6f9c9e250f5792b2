//! Deciding whether a new connection may be used, and what it shows of the back end's shape.

use std::io;

use crate::backend::connecting::connection::Connection;
use crate::backend::connecting::server_info::{Mode, Role, ServerInfo};
use crate::backend::topology::primaries::Verdict;
use crate::backend::topology::slots::View;
use crate::backend::{Backend, Node, Shape, Topology, topology::sentinel};
use crate::resp::command;

/// `began` is the count of replacements from before the connection was opened.
pub async fn judge(
    backend: &Backend,
    node: &Node,
    connection: &mut Connection,
    mut began: u64,
    mut server: ServerInfo,
) -> io::Result<Verdict> {
    let shape = backend.topology().shape;
    let found = match (shape, server.mode) {
        (Shape::Unknown | Shape::Standalone, Some(Mode::Sentinel)) => {
            return Err(io::Error::other("it is a Sentinel: use --backend redis+sentinel://host:port/name"));
        }
        (Shape::Unknown | Shape::Standalone, Some(Mode::Cluster)) => Some(read_slots(connection, node).await?),
        (Shape::Cluster, Some(Mode::Standalone)) if backend.is_named_in_url(node) => Some(standalone(node)),
        (Shape::Unknown, _) => Some(standalone(node)),
        _ => None,
    };
    if let Some(found) = found.filter(|found| found.shape != shape) {
        if backend.primaries.is_replaced(node, began) {
            return Ok(Verdict::Outdated);
        } else if shape == Shape::Unknown {
            backend.update(|current| (current.shape == Shape::Unknown).then_some(found));
        } else if backend.topology().shape == shape {
            tracing::info!(%node, shape = found.shape.name(), "the back end has changed its shape");
            backend.start_over(found);
            began = backend.primaries.replacements();
        }
    }
    backend.note_maxmemory(node, &server);
    if server.role == Some(Role::Replica) {
        backend.continuity.note_demotion(node);
    }
    let no_longer = || Err(io::Error::other("it is no longer the primary"));
    match backend.topology().shape {
        Shape::Sentinel if server.role == Some(Role::Replica) => {
            backend.refresh.trigger();
            return no_longer();
        }
        Shape::Sentinel if !sentinel::confirms(backend, node, server.run).await => return no_longer(),
        // A Cluster's slots say who is a primary, and a node that is none redirects what it is sent.
        Shape::Cluster => server.role = None,
        _ => {}
    }
    let verdict = backend.primaries.meet(node, began, server, connection.address);
    match verdict {
        Verdict::Successor(_) => {
            tracing::info!(%node, "another server answers here, so the older connections are dropped");
            backend.distrust_server();
        }
        Verdict::Replica => backend.refresh.trigger(),
        Verdict::Current(_) | Verdict::Outdated => {}
    }
    Ok(verdict)
}

fn standalone(node: &Node) -> Topology {
    Topology::single(Shape::Standalone, node.clone())
}

/// A server that calls itself a Cluster but has no such command does its own routing.
async fn read_slots(connection: &mut Connection, node: &Node) -> io::Result<Topology> {
    let slots = connection.ask_one(command(&["CLUSTER", "SLOTS"])).await?;
    if slots.is_error_with("ERR") {
        return Ok(standalone(node));
    }
    let view =
        View::read(&slots, node).ok_or_else(|| io::Error::other(format!("CLUSTER SLOTS: {}", slots.string())))?;
    Ok(view.topology)
}
