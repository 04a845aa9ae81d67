//! The README's example: plan once, then run per layer and step.

use dit_kernels::{Attention, Cpu, Inputs, Layout, Method, Shape, View, ViewMut};

fn main() -> dit_kernels::Result<()> {
    let shape = [1, 4, 4096, 64]; // batch, heads, tokens, channels
    let (x, mut o) = (vec![0.5f32; 4 * 4096 * 64], vec![0.0; 4 * 4096 * 64]);
    let plan = Attention::new(Shape::new(shape)).method(Method::auto(0.02)).plan(&Cpu::new())?;
    let mut workspace = plan.workspace()?;

    let x = View::new(&x, Layout::bhsd(shape))?;
    plan.run(Inputs::new(x, x, x), ViewMut::new(&mut o, Layout::bhsd(shape))?, &mut workspace)?;
    println!("{:?}, off by {:?}", &o[..4], workspace.routing().snapshot()?.estimated_errors());
    Ok(())
}
