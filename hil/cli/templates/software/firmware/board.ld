MEMORY {
    CODE (rx) : ORIGIN = 0x00000000, LENGTH = 256K
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 64K
}
ENTRY(reset)
SECTIONS {
    .text : {
        LONG(ORIGIN(RAM) + LENGTH(RAM)) /* the stack's top */
        KEEP(*(.vectors))
        *(.text* .rodata*)
    } > CODE
    .ARM.exidx : { *(.ARM.exidx*) } > CODE
    .data : { data_start = .; *(.data*) data_end = .; } > RAM AT > CODE
    .bss : { bss_start = .; *(.bss* COMMON) bss_end = .; } > RAM
    data_image = LOADADDR(.data);
}
