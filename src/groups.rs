//! Bounding a workspace, by taking a layer's batch items or heads a group at a time.
//!
//! Each group is a smaller layer, with a plan of its own. Heads are divided only if one item alone would not fit, and
//! then by what one item needs, so that an item's result depends neither on the batch nor on the number of threads.
//! The segments of packed sequences share their tensors, so they stay together and only their heads are divided.

use std::ops::Range;
use std::sync::Arc;

use crate::call::{Call, RawOutputs, Rows};
use crate::carving::{Extent, count};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::layout::RawView;
use crate::methods::auto::Verdict;
use crate::routing::Routing;
use crate::shape::Shape;
use crate::snapshot::Snapshot;
use crate::spec::{Settings, Spec};

/// Leaves a card of 16 GB room for a model, and still takes 14 heads of a 720p video at once, which fill any GPU.
const DEFAULT_BYTES: usize = 1280 << 20;
/// Without a routing, only the room for a bias grows with the batch. By default a group has that for so many keys.
const UNROUTED_KEYS: usize = 1 << 22;
/// Groups are sized as for so many threads, whatever the device has.
const NOMINAL_THREADS: usize = 4;

/// The batch items and key heads of a full group. Unless it has all the heads, it has one item or all segments.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct GroupSize {
    pub items: usize,
    pub kv_heads: usize,
}

impl GroupSize {
    pub fn whole(shape: Shape) -> Self {
        Self { items: shape.batch, kv_heads: shape.kv_heads }
    }

    /// The items and key heads of each group, in order.
    pub fn groups(self, shape: Shape) -> impl Iterator<Item = [Range<usize>; 2]> {
        let of_items = move |items: Range<usize>| {
            runs(shape.kv_heads, self.kv_heads).map(move |heads| [items.clone(), heads])
        };
        runs(shape.batch, self.items).flat_map(of_items)
    }

    /// The groups that share an item's heads.
    pub fn per_item(self, shape: Shape) -> usize {
        shape.kv_heads.div_ceil(self.kv_heads)
    }
}

pub(crate) struct Group {
    pub items: Range<usize>,
    pub kv_heads: Range<usize>,
    /// Its place in [`Groups::parts`].
    pub part: usize,
}

/// The plan of all groups that have the same settings.
pub(crate) struct Part<D: Device> {
    pub spec: Arc<Spec>,
    pub prepared: D::Prepared,
}

/// The groups of a layer, in order. Most layers have one.
pub(crate) struct Groups<D: Device> {
    pub size: GroupSize,
    pub all: Vec<Group>,
    pub parts: Vec<Part<D>>,
}

impl<D: Device> Part<D> {
    fn new(device: &D, spec: Arc<Spec>) -> Result<Self> {
        Ok(Self { prepared: device.prepare(&spec)?, spec })
    }

    /// A routing for one group.
    pub fn routing(&self, device: &D) -> Result<Routing<D>> {
        Routing::new(device, self.spec.clone(), GroupSize::whole(self.spec.shape()))
    }

    /// One group's scratch and routing.
    fn extent(&self, device: &D, threads: usize) -> Result<Extent> {
        let build = || Ok((device.scratch(&self.spec, &self.prepared, threads)?, self.routing(device)?));
        count(build).map(|(_, extent)| extent)
    }

    /// The bytes of a workspace for groups like this one. A smaller last group shares the block, but not the lists.
    fn needs(&self, device: &D, threads: usize) -> Result<usize> {
        self.extent(device, threads).map(|extent| extent.total() + extent.lists)
    }
}

impl<D: Device> Groups<D> {
    /// The largest groups that fit `max_workspace`. Without that, a head that passes the default is taken all the same.
    pub fn new(device: &D, spec: &Arc<Spec>, max_workspace: Option<usize>) -> Result<Self> {
        let (shape, most) = (spec.shape(), max_workspace.unwrap_or(DEFAULT_BYTES));
        let is_capped = max_workspace.is_none() && !spec.routes_tokens() && !spec.is_packed();
        let most_items = if is_capped { (UNROUTED_KEYS / shape.keys.max(1)).max(1) } else { shape.batch };
        let fits = |part: &Part<D>| part.needs(device, NOMINAL_THREADS).is_ok_and(|bytes| bytes <= most);
        let whole = Part::new(device, spec.clone())?;
        let fits_whole = whole.extent(device, NOMINAL_THREADS).is_ok_and(|extent| extent.total() <= most);
        if (fits_whole && shape.batch <= most_items) || (shape.batch == 0 && max_workspace.is_none()) {
            return Ok(Self {
                size: GroupSize::whole(shape),
                all: vec![Group::whole(shape)],
                parts: vec![whole],
            });
        }
        drop(whole);

        let part = |items: usize, kv_heads: usize| {
            let settings = spec.settings.of_group(0..items.min(shape.batch), kv_heads);
            Part::new(device, Arc::new(Spec::new(settings, spec.dtype)?))
        };
        let (divisible, fewest) = if spec.is_packed() { (0, shape.batch.max(1)) } else { (shape.batch, 1) };
        let all_heads =
            largest_share(divisible, |items| Ok(items <= most_items && fits(&part(items, shape.kv_heads)?)))?;
        let size = match all_heads {
            Some(items) => GroupSize { items, kv_heads: shape.kv_heads },
            None => {
                let kv_heads = largest_share(shape.kv_heads, |kv_heads| Ok(fits(&part(fewest, kv_heads)?)))?;
                GroupSize { items: fewest, kv_heads: kv_heads.unwrap_or(1) }
            }
        };
        let groups = Self::of_size(device, spec, size)?;
        let least =
            groups.shapes().try_fold(0, |least, part| part.needs(device, 1).map(|it| it.max(least)))?;
        if max_workspace.is_some() && least > most {
            let expected = format_args!("at least {least} bytes, which one key head of this call needs");
            return Err(Error::invalid("max_workspace", most, expected));
        }
        Ok(groups)
    }

    /// A part for each shape that groups have: that of the full ones, and perhaps that of the last.
    pub fn shapes(&self) -> impl Iterator<Item = &Part<D>> {
        let first = &self.parts[0];
        [first].into_iter().chain(self.parts.iter().find(|part| part.spec.shape() != first.spec.shape()))
    }

    /// The place of a group's shape among those.
    pub fn shape_of(&self, group: &Group) -> usize {
        (self.parts[group.part].spec.shape() != self.parts[0].spec.shape()).into()
    }

    fn of_size(device: &D, spec: &Spec, size: GroupSize) -> Result<Self> {
        let (shape, mut all, mut parts) = (spec.shape(), Vec::new(), Vec::<Part<D>>::new());
        let count = shape.batch.max(1).div_ceil(size.items) * size.per_item(shape);
        all.try_reserve_exact(count).map_err(|_| Error::OutOfMemory { bytes: count * size_of::<Group>() })?;
        for [items, kv_heads] in size.groups(shape) {
            let settings = spec.settings.of_group(items.clone(), kv_heads.len());
            // A group is full or the last, so any that is like it came lately.
            let part = (parts.len().saturating_sub(2)..parts.len())
                .find(|&part| parts[part].spec.settings == settings);
            all.push(Group { items, kv_heads, part: part.unwrap_or(parts.len()) });
            if part.is_none() {
                parts.push(Part::new(device, Arc::new(Spec::new(settings, spec.dtype)?))?);
            }
        }
        Ok(Self { size, all, parts })
    }
}

/// `0..len` in runs of `each`, of which there is always one.
fn runs(len: usize, each: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len.max(1)).step_by(each.max(1)).map(move |first| first..len.min(first + each))
}

/// The size of the runs when `len` is cut into as few as `fit`, about equally, unless not even runs of one do.
fn largest_share(len: usize, fits: impl Fn(usize) -> Result<bool>) -> Result<Option<usize>> {
    let (mut fitting, mut sizes) = (None, 1..len + 1);
    while !sizes.is_empty() {
        let tried = sizes.start + sizes.len() / 2;
        let even = len.div_ceil(len.div_ceil(tried));
        // Fewer heads can need more, since their keys are split among more blocks.
        if fits(even)? && (len.is_multiple_of(even) || fits(len % even)?) {
            (fitting, sizes.start) = (Some(even), tried + 1);
        } else {
            sizes.end = even.max(sizes.start);
        }
    }
    Ok(fitting)
}

impl Settings {
    pub(crate) fn of_group(&self, items: Range<usize>, kv_heads: usize) -> Self {
        let shape =
            Shape { batch: items.len(), heads: kv_heads * self.shape.group(), kv_heads, ..self.shape };
        let key_lengths = self.key_lengths.as_ref().map(|lengths| lengths[items].to_vec());
        Self { shape, key_lengths, ..self.clone() }
    }
}

impl Group {
    /// The only group of a layer of `shape`.
    pub fn whole(shape: Shape) -> Self {
        Self { items: 0..shape.batch, kv_heads: 0..shape.kv_heads, part: 0 }
    }

    /// Its share of a call on a layer of `shape`.
    pub fn call(&self, call: &Call, shape: Shape) -> Result<Call> {
        let by_query_head = |view| self.view(view, shape.group());
        let by_key_head = |view| self.view(view, 1);
        let rows = |rows| match rows {
            Rows::List(list) => by_query_head(list).map(Rows::List),
            Rows::Flags(flags) => by_query_head(flags).map(Rows::Flags),
        };
        Ok(Call {
            q: by_query_head(call.q)?,
            k: by_key_head(call.k)?,
            v: by_key_head(call.v)?,
            mask: call.mask.map(by_query_head).transpose()?,
            key_mask: call.key_mask.map(by_key_head).transpose()?,
            key_bias: call.key_bias.map(by_key_head).transpose()?,
            rows: call.rows.map(rows).transpose()?,
            patch_text: call.patch_text.map(|[q, k]| Ok([by_query_head(q)?, by_key_head(k)?])).transpose()?,
            ..*call
        })
    }

    /// Its share of the outputs. The groups of one item share its row of the summary.
    pub fn outputs(&self, outputs: &RawOutputs, shape: Shape) -> Result<RawOutputs> {
        let by_query_head = |view| self.view(view, shape.group());
        Ok(RawOutputs {
            o: by_query_head(outputs.o)?,
            lse: outputs.lse.map(by_query_head).transpose()?,
            summary: outputs.summary.map(by_query_head).transpose()?,
        })
    }

    /// An axis that is no longer than the group is left alone: it broadcasts, or holds all of the group's segments.
    fn view(&self, mut view: RawView, heads_per_kv: usize) -> Result<RawView> {
        let heads = self.kv_heads.start * heads_per_kv..self.kv_heads.end * heads_per_kv;
        for (axis, range) in [self.items.clone(), heads].into_iter().enumerate() {
            if view.layout.shape()[axis] > range.len().max(1) {
                view = view.narrow(axis, range)?;
            }
        }
        Ok(view)
    }
}

impl Snapshot {
    /// From a copy of a routing's buffers, which hold one group after another, to what it would be with one group.
    /// `into_segments` lays out a packed layer's.
    pub(crate) fn joining_groups(
        self,
        size: GroupSize,
        into_segments: impl Fn(Self) -> Self,
    ) -> Result<Self> {
        let (shape, per_item) = (self.spec.shape(), size.per_item(self.spec.shape()));
        if per_item == 1 {
            return Ok(into_segments(self));
        }
        let heads = Vec::from_iter(runs(shape.kv_heads, size.kv_heads));
        let verdict_of = |item: usize| {
            let place =
                |group| if size.items == 1 { item * per_item + group } else { group * shape.batch + item };
            let weighted = heads.iter().enumerate().map(|(group, heads)| {
                (self.verdicts[place(group)], heads.len() as f32 / shape.kv_heads as f32)
            });
            Verdict::joining(weighted)
        };
        let verdicts = Vec::from_iter((0..self.verdicts.len() / per_item).map(verdict_of));
        if !self.spec.is_packed() {
            return Ok(Self { verdicts, ..self });
        }

        let mut segments = Vec::<Self>::new();
        for heads in heads {
            let share = |words: &[u32]| {
                let each = words.len() / shape.kv_heads;
                words[heads.start * each..heads.end * each].to_vec()
            };
            let group = into_segments(Self {
                spec: Arc::new(Spec::new(
                    self.spec.settings.of_group(0..shape.batch, heads.len()),
                    self.spec.dtype,
                )?),
                windows: None,
                mask: share(&self.mask),
                cuts: share(&self.cuts),
                verdicts: verdicts.clone(),
                query_order: share(&self.query_order),
                key_order: share(&self.key_order),
                row_flags: Vec::new(),
                segments: Vec::new(),
            });
            for (index, more) in group.segments.into_iter().enumerate() {
                let Some(segment) = segments.get_mut(index) else {
                    let lengths = [more.spec.shape().queries, more.spec.shape().keys];
                    segments.push(Self { spec: Arc::new(self.spec.segment(lengths)), ..more });
                    continue;
                };
                segment.mask.extend(more.mask);
                segment.cuts.extend(more.cuts);
                segment.query_order.extend(more.query_order);
                segment.key_order.extend(more.key_order);
            }
        }
        let [mask, cuts, query_order, key_order] = Default::default();
        Ok(Self { segments, verdicts, mask, cuts, query_order, key_order, ..self })
    }
}

impl Verdict {
    /// That of an item, from those of its groups and their shares of its heads. It has the highest of their flags.
    fn joining(groups: impl Iterator<Item = (Self, f32)>) -> Self {
        groups.fold(Self::default(), |joined, (group, share)| Self {
            estimated_error: joined.estimated_error + share * group.estimated_error,
            int8: joined.int8 | group.int8,
            sparse: joined.sparse.max(group.sparse),
            ordered: joined.ordered.max(group.ordered),
        })
    }
}
