cmake_minimum_required(VERSION 3.20)
project(decoupled LANGUAGES NONE)

install(DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR}/../../../../configs DESTINATION decoupled)

include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(WARNING "No GCC or Clang was found: decoupled will use its slower PyTorch kernel.")
  return()
endif()

find_package(OpenMP COMPONENTS CXX)
add_library(neurons MODULE processor.cpp)
set_target_properties(neurons PROPERTIES PREFIX "lib" SUFFIX ".so")

# neurons.cpp is compiled once for each instruction set; processor.cpp says which ones can run.
function(instruction_set name lanes)
  add_library(${name} OBJECT neurons.cpp)
  set_target_properties(${name} PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_STANDARD 17)
  target_compile_definitions(${name} PRIVATE INSTRUCTIONS=${name} LANES=${lanes})
  target_compile_options(${name} PRIVATE
    -O3 -ffp-contract=fast -fno-math-errno -fno-exceptions -Wall -Wextra ${ARGN})
  if(OpenMP_CXX_FOUND)
    target_link_libraries(${name} PUBLIC OpenMP::OpenMP_CXX)
  endif()
  target_link_libraries(neurons PRIVATE ${name})
endfunction()

instruction_set(portable 4)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  instruction_set(avx2 8 -mavx2 -mfma)
  instruction_set(avx512 16 -mavx512f -mavx2 -mfma)
endif()
install(TARGETS neurons LIBRARY DESTINATION decoupled/sparsenet/kernels)
