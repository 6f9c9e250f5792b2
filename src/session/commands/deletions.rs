//! What must be done on other connections before a delete is sent.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::command::{Command, Handling};
use crate::resp::{Args, Frame, Request};
use crate::session::client::Client;
use crate::session::order::Step;
use crate::session::pipeline::{Pipeline, Started, Stop};
use crate::session::{Reply, transaction};
use crate::tenant::Tenant;
use crate::upkeep::Deletion;

#[derive(Default)]
pub struct Deletions {
    /// Whether all is ready for the delete that is the client's next request.
    is_prepared: Cell<bool>,
    /// Those of the open transaction that may need another user, each with its own user and database.
    queued: RefCell<Vec<(Rc<Tenant>, Deletion)>>,
}

impl Deletions {
    pub(super) fn forget_queued(&self) {
        self.queued.take();
    }
}

impl Pipeline {
    /// Stops before a delete, if the user's rights must be found out first, or another user must void its tokens.
    pub(in crate::session) fn prepare_deletion(&mut self, command: &Command, args: Args<'_>) -> Started {
        let Handling::Upkeep(effect) = command.handling else { return Ok(()) };
        let client = self.client.clone();
        if !effect.is_deletion() || !effect.needs_upkeep(args, &client.context.services.process.recent_stores) {
            return Ok(());
        }
        let queueing_as = client.transaction.borrow().as_ref().map(|transaction| transaction.tenant.clone());
        let is_queued = queueing_as.is_some();
        let tenant = queueing_as.unwrap_or_else(|| client.tenant());
        let deletion = || Deletion { effect, request: Request::of(&args.iter().collect::<Vec<_>>()) };
        let needs_delegate = tenant.may_need_delegate(effect, args);
        let delegates_now = needs_delegate && !is_queued;
        if !client.deletions.is_prepared.take() && (delegates_now || tenant.must_ask_to_void_together(args)) {
            if delegates_now {
                // A load that begins after the voiding must not read what this client's earlier writes replace.
                self.wait_for(Step::ALONE)?;
            }
            let deletion = deletion();
            self.prepare(async move {
                tenant.ask_to_void_together(&deletion).await;
                if delegates_now {
                    tenant.delegate_voiding(&deletion).await?;
                }
                client.deletions.is_prepared.set(true);
                Ok(())
            });
            return Err(Stop::Wait);
        }
        if let Some(transaction) = client.transaction.borrow_mut().as_mut().filter(|_| needs_delegate) {
            let deletion = deletion();
            transaction.size += deletion.request.raw().len();
            if transaction.size <= client.context.services.limits.max_pending_requests_size {
                client.deletions.queued.borrow_mut().push((tenant, deletion));
            }
        }
        Ok(())
    }
}

/// `EXEC`, between two voidings: a load that begins after the first can still read what the transaction replaces.
pub async fn exec(client: &Client, request: &Request) -> Reply {
    let queued = client.deletions.queued.take();
    let void = async || {
        for (tenant, deletion) in &queued {
            tenant.delegate_voiding(deletion).await?;
        }
        Ok::<_, Frame>(())
    };
    if void().await.is_err() {
        transaction::doom(client);
    }
    let reply = transaction::exec(client, request).await?;
    if !reply.is_error() && !reply.is_null() {
        // The transaction has run, so its reply stands.
        client.pin.inbox.holding_messages.set(true);
        let _ = void().await;
        client.pin.inbox.holding_messages.set(false);
    }
    Ok(reply)
}
