//! `BUCKETDEL`.

use bytes::Bytes;

use super::grid::{Grid, read_zone};
use crate::backend::{Call, script};
use crate::config::SeriesRule;
use crate::metrics::Outcome;
use crate::patterns::answer::Answer;
use crate::patterns::arguments::Options;
use crate::patterns::shapes::{OneCall, Result};
use crate::resp::{Encode, Frame, Outbox, Protocol, Request};

pub struct BucketDel {
    series: Bytes,
    grid: Grid,
}

impl BucketDel {
    pub fn parse(request: &Request, rule: Option<&SeriesRule>) -> Result<Self> {
        let args = request.args();
        let (mut options, mut zone) = (Options::new(args.skip(5), &["ZONE"]), None);
        while options.name()?.is_some() {
            zone = Some(read_zone(&mut options)?);
        }
        Ok(Self { series: request.share(args.at(1)), grid: Grid::parse(args, ["from", "to"], zone.as_ref(), rule)?.0 })
    }
}

impl OneCall for BucketDel {
    fn call(&self) -> Call {
        self.grid.call(script!("bucketdel"), &self.series)
    }

    fn reply(&self, reply: Frame, _: Protocol, out: &mut Outbox) -> Result<Outcome> {
        let Some(count) = reply.integer() else { return Err(Answer::new(reply)?.unexpected()) };
        out.integer(count);
        Ok(Outcome::Ok)
    }
}
