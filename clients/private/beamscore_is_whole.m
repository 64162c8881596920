function whole = beamscore_is_whole(values, least, most)
%BEAMSCORE_IS_WHOLE Whether VALUES are all whole numbers from LEAST to MOST.

  whole = isnumeric(values) && isreal(values) && ...
          all(isfinite(values(:)) & values(:) == fix(values(:)) & values(:) >= least & values(:) <= most);
end
