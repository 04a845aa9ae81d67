//! FuseBatch's two ends: a stem for each slot, summed, and a map that reads each slot out again.

use candle_core::Tensor;

use super::params::{Dense, Params, Start};
use crate::error::{Result, require};

/// Row `group · slots + slot` of a batch is that slot of that group.
pub(super) struct Fusion {
    stems: Vec<Dense>,
    /// The maps that read each slot out. A single slot needs none.
    unfusers: Vec<Dense>,
}

impl Fusion {
    pub fn load(params: &Params, slots: usize, [inputs, width]: [usize; 2]) -> Result<Self> {
        let layers = |name: &str, count: usize, inputs| -> Result<Vec<Dense>> {
            (0..count).map(|slot| params.at(name).dense(slot, [inputs, width], Start::Random)).collect()
        };
        let unfusers = if slots > 1 { slots } else { 0 };
        Ok(Self { stems: layers("stems", slots, inputs)?, unfusers: layers("unfusers", unfusers, width)? })
    }

    /// From `[rows, tokens, inputs]` to `[groups, tokens, width]`.
    pub fn fuse(&self, x: &Tensor) -> Result<Tensor> {
        let (rows, tokens, inputs) = x.dims3()?;
        let slots = self.stems.len();
        let expected = format_args!("a multiple of the {slots} that are fused");
        require(rows.is_multiple_of(slots), "the number of samples", rows, expected)?;
        let groups = x.reshape((rows / slots, slots, tokens, inputs))?;
        let embedded = |slot: usize| self.stems[slot].forward(&groups.get_on_dim(1, slot)?);
        (1..slots).try_fold(embedded(0)?, |sum, slot| Ok((sum + embedded(slot)?)?))
    }

    /// From `[groups, tokens, width]` to `[rows, tokens, width]`.
    pub fn unfuse(&self, features: &Tensor) -> Result<Tensor> {
        if self.unfusers.is_empty() {
            return Ok(features.clone());
        }
        let slots =
            self.unfusers.iter().map(|unfuser| unfuser.forward(features)).collect::<Result<Vec<_>>>()?;
        Ok(Tensor::stack(&slots, 1)?.flatten_to(1)?)
    }
}

#[cfg(test)]
mod tests {
    use candle_core::{DType, Device};

    use super::*;
    use crate::noise::Seed;
    use crate::rows::select_rows;
    use crate::trained::testing::{gap, normal};

    fn random(slots: usize) -> Result<Fusion> {
        Fusion::load(&Params::fresh(Seed(1)), slots, [3, 8])
    }

    fn unbiased(weight: Tensor) -> Dense {
        Dense { bias: Tensor::zeros(weight.dims()[0], DType::F32, &Device::Cpu).unwrap(), weight }
    }

    /// Around a body that keeps channels apart.
    fn through(fusion: &Fusion, x: &Tensor) -> Result<Tensor> {
        fusion.unfuse(&fusion.fuse(x)?.tanh()?.cumsum(1)?.contiguous()?)
    }

    #[test]
    fn one_slot_read_by_the_identity_is_the_base_model() -> Result<()> {
        let base = random(1)?;
        let x = normal(2, &[2, 5, 3]);
        let fused = Fusion {
            stems: base.stems.clone(),
            unfusers: vec![unbiased(Tensor::eye(8, DType::F32, &Device::Cpu)?)],
        };
        assert_eq!(gap(&through(&fused, &x)?, &through(&base, &x)?), 0.0);
        Ok(())
    }

    #[test]
    fn the_sum_of_stems_is_one_product_over_joined_channels() -> Result<()> {
        let fusion = random(2)?;
        let x = normal(2, &[2, 5, 3]);
        let weight = Tensor::cat(&[&fusion.stems[0].weight, &fusion.stems[1].weight], 1)?;
        let joined = Tensor::cat(&[x.get(0)?, x.get(1)?], 1)?.matmul(&weight.t()?)?;
        assert!(gap(&fusion.fuse(&x)?.squeeze(0)?, &joined) < 1e-5);
        Ok(())
    }

    #[test]
    fn permuting_slots_with_their_weights_permutes_the_outputs() -> Result<()> {
        let fusion = random(4)?;
        let x = normal(2, &[4, 5, 3]);
        let order = [2, 0, 3, 1];
        let permute = |layers: &[Dense]| order.map(|slot| layers[slot].clone()).to_vec();
        let permuted = Fusion { stems: permute(&fusion.stems), unfusers: permute(&fusion.unfusers) };
        assert!(
            gap(
                &through(&permuted, &select_rows(&x, &order)?)?,
                &select_rows(&through(&fusion, &x)?, &order)?
            ) < 1e-5
        );
        Ok(())
    }

    #[test]
    fn tied_readers_give_equal_outputs() -> Result<()> {
        let mut fusion = random(2)?;
        fusion.unfusers[1] = fusion.unfusers[0].clone();
        let output = through(&fusion, &normal(2, &[2, 5, 3]))?;
        assert_eq!(gap(&output.get(0)?, &output.get(1)?), 0.0);
        Ok(())
    }

    #[test]
    fn slots_in_channel_blocks_of_their_own_are_separate_runs() -> Result<()> {
        let base = random(1)?;
        let x = normal(2, &[4, 5, 3]);
        let identity = Tensor::eye(16, DType::F32, &Device::Cpu)?;
        let stem =
            |slot: usize| unbiased(base.stems[0].weight.pad_with_zeros(0, 8 * slot, 8 - 8 * slot).unwrap());
        let reader = |slot: usize| unbiased(identity.narrow(0, 8 * slot, 8).unwrap());
        let fusion = Fusion { stems: vec![stem(0), stem(1)], unfusers: vec![reader(0), reader(1)] };
        assert!(gap(&through(&fusion, &x)?, &through(&base, &x)?) < 1e-5);
        Ok(())
    }
}
