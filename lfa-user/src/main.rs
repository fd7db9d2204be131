use std::process::ExitCode;

fn main() -> ExitCode {
    lfa::main()
}
