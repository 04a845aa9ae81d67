//! The pinned compilers, installed on first use from PyPI into virtual environments in the user's cache.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::shell::output;

/// A virtual environment holding exactly the listed packages. Their dependencies are not followed, because
/// NVIDIA leaves those unpinned.
pub struct Environment {
    pub name: &'static str,
    pub packages: &'static [&'static str],
}

/// Compiles the shipped PTX. CUDA 12.0 emits ISA 8.0, which drivers from R525 load.
pub const NVRTC: Environment = Environment {
    name: "nvrtc",
    packages: &[
        "nvidia-cuda-nvrtc-cu12==12.0.140",
        "nvidia-cuda-runtime-cu12==12.0.146",
        "nvidia-cuda-nvcc-cu12==12.0.140",
    ],
};

/// nvcc, ptxas and the disassemblers. Their PTX is too new to ship, but they know the newest GPUs.
pub const NVCC: Environment = Environment {
    name: "nvcc",
    packages: &[
        "nvidia-cuda-nvcc==13.0.88",
        "nvidia-nvvm==13.0.88",
        "nvidia-cuda-crt==13.0.88",
        "nvidia-cuda-runtime==13.0.96",
        "nvidia-cuda-cccl==13.0.85",
        "nvidia-cuda-cuobjdump==13.5.37",
        "nvidia-cuda-nvdisasm==13.5.37",
    ],
};

/// Compiles csrc/routing/triton ahead of time.
pub const TRITON: Environment = Environment { name: "triton", packages: &["triton==3.9.0"] };

/// The project's folder in the user's cache.
pub fn cache() -> Result<PathBuf> {
    let base = std::env::var_os("XDG_CACHE_HOME")
        .filter(|path| !path.is_empty())
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".cache")))
        .context("neither XDG_CACHE_HOME nor HOME is set")?;
    Ok(base.join("dit-kernels"))
}

impl Environment {
    /// The environment's interpreter.
    pub fn python(&self) -> Result<PathBuf> {
        Ok(self.install()?.join("bin/python"))
    }

    /// The folder that holds the packages' files.
    pub fn site_packages(&self) -> Result<PathBuf> {
        let script = "import sysconfig; print(sysconfig.get_path('purelib'))";
        Ok(output(Command::new(self.python()?).args(["-c", script]))?.trim().into())
    }

    fn install(&self) -> Result<PathBuf> {
        let root = cache()?.join(self.name);
        fs::create_dir_all(&root).with_context(|| format!("cannot create {}", root.display()))?;
        // Two checkouts may get here at once.
        let lock = File::create(root.with_extension("lock"))?;
        lock.lock()?;
        // Written last, so that an interrupted installation starts over.
        let stamp = root.join("pinned.txt");
        let pins = self.packages.join("\n");
        if fs::read_to_string(&stamp).ok().as_ref() != Some(&pins) {
            eprintln!("installing {} into {}", self.packages.join(" "), root.display());
            output(Command::new("python3").args(["-m", "venv", "--clear"]).arg(&root))?;
            let pip = ["-m", "pip", "install", "--quiet", "--no-deps", "--no-compile"];
            output(Command::new(root.join("bin/python")).args(pip).args(self.packages))?;
            fs::write(stamp, pins)?;
        }
        Ok(root)
    }
}

/// The folder of `nvcc`, `ptxas` and `cuobjdump`.
pub fn cuda_bin() -> Result<PathBuf> {
    Ok(NVCC.site_packages()?.join("nvidia/cu13/bin"))
}

/// Installs every compiler and prints where it is.
pub fn run() -> Result<()> {
    println!("nvrtc   {}", NVRTC.site_packages()?.display());
    println!("nvcc    {}", cuda_bin()?.display());
    println!("triton  {}", TRITON.python()?.display());
    Ok(())
}
