# shellcheck shell=bash
# What the scripts that build for other platforms share.

# can_build TARGET [PROGRAM...]: fails, and prints why, unless the target's standard library and the programs are here.
can_build() {
    local target=$1 program
    shift
    # With CARGO_UNSTABLE_BUILD_STD, Cargo compiles the library from its source.
    if [ -z "${CARGO_UNSTABLE_BUILD_STD-}" ] && [ ! -d "$(rustc --print target-libdir --target "$target")" ]; then
        echo "its standard library is missing: run \`rustup target add $target\`"
        return 1
    fi
    for program in "$@"; do
        command -v "$program" > /dev/null || { echo "$program is not installed" && return 1; }
    done
}
