/* A Cortex-M4F with 128 kB of flash and 32 kB of RAM. The stack gets whatever RAM is left. */
MEMORY {
  FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 128000
  RAM (rw) : ORIGIN = 0x20000000, LENGTH = 32000
}
ENTRY(reset)
SECTIONS {
  .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) } > FLASH
  .ARM.exidx : { *(.ARM.exidx*) } > FLASH
  .data : ALIGN(4) { data_start = .; *(.data*) . = ALIGN(4); data_end = .; } > RAM AT > FLASH
  .bss : { *(.bss*) *(COMMON) . = ALIGN(4); bss_end = .; } > RAM
  data_image = LOADADDR(.data);
  stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
